//! The scheduler behind Syncline.

#![forbid(unsafe_code)]
