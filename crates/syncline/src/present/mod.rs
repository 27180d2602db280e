//! Presenting to a window.
//!
//! A drawable's image is acquired with a fence, on the thread that asks for it. So no queue ever
//! waits on the window system, and a frame that is dropped, fails or expires has nothing to undo:
//! its image is simply handed out again.

mod drawable;
mod surface;
mod swapchain;
mod window;

pub use self::drawable::Drawable;
pub use self::surface::{PresentMode, Surface, SurfaceBuilder};
