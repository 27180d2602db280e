//! Devices.

use std::fmt;
use std::sync::Arc;

use syncline_core::{Driver, Lane, Result};

use crate::backend::Backend;
use crate::lane::WgpuLane;

/// Gives a wgpu device any number of [`Queue`](crate::Queue)s.
///
/// The app and its libraries may go on using wgpu's own queue from any thread, and keep their error
/// and device-lost callbacks. Dropping the last of a device's `Device` and `Queue` handles
/// [shuts it down](Self::shutdown). Two handles are equal if they are the same device.
#[derive(Clone)]
#[doc(alias = "MTLDevice")]
pub struct Device(pub(crate) Arc<Owner>);

pub(crate) struct Owner {
    pub(crate) backend: Arc<Backend>,
    pub(crate) lane: Lane,
}

impl Drop for Owner {
    fn drop(&mut self) {
        self.lane.device().shutdown();
    }
}

impl Device {
    /// Wraps a device and its queue, on any of wgpu's native back ends.
    ///
    /// # Errors
    /// `WrongDevice` if `queue` is another device's, `DeviceLost`, `Unsupported` for a custom back
    /// end, `InvalidArgument` for a malformed `SYNCLINE_*` variable, or `OutOfMemory`.
    pub fn new(device: &wgpu::Device, queue: &wgpu::Queue) -> Result<Self> {
        let backend = Arc::new(Backend::new(device, queue)?);
        let core = syncline_core::Device::new(&backend.label, || ())?;
        let lane = WgpuLane::new(&backend).and_then(|driver| {
            let driver = Arc::new(driver);
            Lane::new(&core, Arc::clone(&driver) as _).inspect_err(|_| driver.close())
        });
        let lane = lane.inspect_err(|_| core.shutdown())?;
        Ok(Self(Arc::new(Owner { backend, lane })))
    }

    /// The adapter's name.
    pub fn label(&self) -> &str {
        &self.0.backend.label
    }

    /// The wgpu device.
    pub fn wgpu_device(&self) -> &wgpu::Device {
        &self.0.backend.device
    }

    /// wgpu's own queue. What is given to it directly waits for no event, and so overtakes held work.
    pub fn wgpu_queue(&self) -> &wgpu::Queue {
        &self.0.backend.queue
    }

    /// Fails held work with `Cancelled`, waits for the rest and for its handlers, and stops the
    /// device's threads. Handles that survive return `Cancelled`. The wgpu device goes on working.
    ///
    /// It may be called twice. Inside a Syncline callback it does all that without waiting.
    pub fn shutdown(&self) {
        self.0.lane.device().shutdown();
    }

    /// Passes a result on, and tells the scheduler if it is a loss.
    pub(crate) fn report<T>(&self, result: Result<T>) -> Result<T> {
        result.inspect_err(|error| self.0.lane.device().report(error))
    }

    /// Whether it still takes work.
    pub(crate) fn check(&self) -> Result<()> {
        self.0.lane.device().check()?;
        self.report(self.0.backend.check())
    }
}

impl PartialEq for Device {
    fn eq(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.0, &other.0)
    }
}

impl Eq for Device {}

impl fmt::Debug for Device {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Device").field(&self.label()).finish()
    }
}
