//! Records passes into segments, with the barriers, labels and timestamps round them.

use std::sync::Arc;

use ash::vk;
use smallvec::SmallVec;
use syncline_core::{Commands, Error, Result, Submission};

use crate::resource::{Edge, Resource, Use};
use crate::vulkan::barrier::{Audience, Transitions};
use crate::vulkan::gpu::{Gpu, Live};
use crate::vulkan::lane::VulkanLane;
use crate::vulkan::recording::{Recording, SegmentData};
use crate::vulkan::timing::{Span, Timing};
use crate::vulkan::with_c_label;
use crate::{QueueKind, ensure};

pub(crate) struct Encoder {
    pub(crate) commands: Commands,
    state: State,
    lane: Arc<VulkanLane>,
    kind: QueueKind,
}

/// The part of an encoder that recording changes.
struct State {
    recording: Box<Recording>,
    /// The segment being recorded, whose `commands` is null until it has any.
    segment: SegmentData,
    /// Resources that the segment has taken out of their resting state.
    borrowed: SmallVec<[Resource; 2]>,
    pass_label: SmallVec<[u8; 64]>,
    /// What the current pass has opened in the segment.
    open_pass: Option<OpenPass>,
    /// Why the recording is unusable.
    failure: Option<Error>,
}

/// Who orders a command against those before it in its pass.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Ordering {
    Tracked,
    Users,
}

struct OpenPass {
    span: Option<Span>,
}

/// What a pass records one command with. The command buffer is being recorded, the barriers are in
/// place, and the resources are checked and kept alive.
pub(crate) struct Recorder<'a> {
    pub(crate) live: &'a Live<'a>,
    pub(crate) commands: vk::CommandBuffer,
    pub(crate) recording: &'a mut Recording,
}

impl Encoder {
    pub(crate) fn new(commands: Commands, lane: &Arc<VulkanLane>, kind: QueueKind) -> Self {
        let state = State {
            recording: Recording::new(lane),
            segment: SegmentData::default(),
            borrowed: SmallVec::new(),
            pass_label: SmallVec::new(),
            open_pass: None,
            failure: None,
        };
        Self {
            commands,
            state,
            lane: Arc::clone(lane),
            kind,
        }
    }

    pub(crate) fn gpu(&self) -> &Arc<Gpu> {
        &self.lane.gpu
    }

    pub(crate) fn pass_label(&self) -> &str {
        self.state.pass_label()
    }

    /// Checks that the queue's kind can do `what`.
    pub(crate) fn require(&self, needed: QueueKind, what: &str) -> Result<()> {
        let (pass, queue, kind) = (self.pass_label(), self.commands.queue().label(), self.kind);
        ensure!(
            kind.can_run(needed),
            Unsupported,
            "pass {pass:?} needs a {needed:?} queue to {what}, and queue {queue:?} is a {kind:?} queue"
        );
        Ok(())
    }

    pub(crate) fn measure(&mut self) -> Result<()> {
        let (bits, queue) = (
            self.lane.hardware.timestamp_bits,
            self.commands.queue().label(),
        );
        ensure!(
            bits > 0,
            Unsupported,
            "the hardware of queue {queue:?} has no timestamps"
        );
        let timing = self
            .state
            .recording
            .timing
            .get_or_insert_with(|| Timing::new(&self.lane.gpu, bits));
        self.commands.set_clock(Arc::clone(timing) as _);
        Ok(())
    }

    pub(super) fn begin_pass(&mut self, label: &str) {
        self.end_pass();
        self.state.pass_label.clear();
        self.state.pass_label.extend_from_slice(label.as_bytes());
    }

    pub(super) fn end_pass(&mut self) {
        if self.state.open_pass.is_some()
            && let Ok(live) = self.lane.gpu.enter()
        {
            self.state.close_pass(&live);
        }
    }

    /// Records one command that does `uses`.
    #[track_caller]
    pub(crate) fn record<R>(
        &mut self,
        uses: &[Use],
        record: impl FnOnce(Recorder<'_>) -> Result<R>,
    ) -> Result<R> {
        self.admit(uses, Ordering::Tracked, record)
    }

    /// Notes `uses` by commands that the user records and orders.
    #[track_caller]
    pub(crate) fn declare(&mut self, uses: &[Use]) -> Result<()> {
        self.admit(uses, Ordering::Users, |_| Ok(()))
    }

    #[track_caller]
    fn admit<R>(
        &mut self,
        uses: &[Use],
        ordering: Ordering,
        record: impl FnOnce(Recorder<'_>) -> Result<R>,
    ) -> Result<R> {
        uses.iter()
            .try_for_each(|used| used.resource.check(&self.lane.gpu))?;
        let Self {
            commands,
            state,
            lane,
            ..
        } = self;
        let live = lane.gpu.enter_open()?;
        state.failure.clone().map_or(Ok(()), Err)?;
        let family = lane.hardware.family;
        let raw = state.open(&live, family, commands.label())?;

        let mut transitions = Transitions::default();
        uses.iter()
            .for_each(|used| state.take(&used.resource, family, &mut transitions));
        let has_hazard = ordering == Ordering::Tracked
            && state.recording.hazards.admit(uses.iter().map(Use::touch));
        if has_hazard || !transitions.is_empty() {
            // SAFETY: it is being recorded, outside any render pass.
            unsafe { transitions.record(&live, raw, Audience::Device) };
        }
        record(Recorder {
            live: &live,
            commands: raw,
            recording: &mut state.recording,
        })
    }

    /// Ends the segment, if it has any commands, and hands it to the scheduler.
    pub(crate) fn end_segment(&mut self) -> Result<()> {
        if self.state.segment.commands == vk::CommandBuffer::null() {
            return Ok(());
        }
        let ended = self
            .lane
            .gpu
            .enter()
            .and_then(|live| self.state.close(&live, self.lane.hardware.family));
        let segment = std::mem::take(&mut self.state.segment);
        self.commands
            .run(self.state.recording.push_segment(segment));
        self.state.failure = self.state.failure.take().or_else(|| ended.clone().err());
        ended
    }

    /// Adds a segment that was not recorded here.
    #[expect(dead_code)]
    pub(crate) fn push_segment(&mut self, segment: SegmentData) -> Result<()> {
        self.end_segment()?;
        self.commands
            .run(self.state.recording.push_segment(segment));
        Ok(())
    }

    pub(crate) fn commit(mut self) -> Submission {
        // An error stays in `failure`.
        let _ = self.end_segment();
        self.commands
            .commit(self.state.recording, self.state.failure)
    }
}

impl State {
    fn pass_label(&self) -> &str {
        std::str::from_utf8(&self.pass_label).unwrap_or_default()
    }

    /// Makes a resource usable in this segment.
    fn take(&mut self, resource: &Resource, family: u32, transitions: &mut Transitions) {
        resource.keep_in(&mut self.recording);
        if !resource.first_use().is_done()
            && !self
                .segment
                .first_uses
                .iter()
                .rev()
                .take(8)
                .any(|known| known == resource)
        {
            self.segment.first_uses.push(resource.clone());
        }
        if resource.needs_transitions() && !self.borrowed.contains(resource) {
            resource.add_transition(family, Edge::Enter, transitions);
            self.borrowed.push(resource.clone());
        }
    }

    /// Begins the segment and the pass, as far as they have not been.
    fn open(&mut self, live: &Live<'_>, family: u32, label: &str) -> Result<vk::CommandBuffer> {
        if self.segment.commands == vk::CommandBuffer::null() {
            self.segment.commands = live.check(
                self.recording.begin(live, family),
                format_args!("beginning command buffer {label:?}"),
            )?;
            self.recording.hazards.clear();
            live.name(self.segment.commands, label);
        }
        let commands = self.segment.commands;
        if self.open_pass.is_none() {
            // SAFETY: it is being recorded.
            self.open_pass = Some(OpenPass {
                span: unsafe { self.recording.begin_span(live, commands) }?,
            });
            if let Some(debug) = &live.gpu.debug {
                with_c_label(self.pass_label(), |name| {
                    let label = vk::DebugUtilsLabelEXT::default().label_name(name);
                    // SAFETY: it is being recorded, and `close_pass` ends the label.
                    unsafe { debug.cmd_begin_debug_utils_label(commands, &label) };
                });
            }
        }
        Ok(commands)
    }

    fn close_pass(&mut self, live: &Live<'_>) {
        let Some(OpenPass { span }) = self.open_pass.take() else {
            return;
        };
        // SAFETY: a pass is open only in a segment that is being recorded, and `open` began both.
        unsafe {
            live.gpu
                .debug
                .as_ref()
                .inspect(|debug| debug.cmd_end_debug_utils_label(self.segment.commands));
            span.inspect(|span| span.end(live, self.segment.commands));
        }
    }

    fn close(&mut self, live: &Live<'_>, family: u32) -> Result<()> {
        self.close_pass(live);
        let mut transitions = Transitions::default();
        self.borrowed
            .drain(..)
            .for_each(|resource| resource.add_transition(family, Edge::Leave, &mut transitions));
        // SAFETY: it is being recorded, and its pass is closed.
        let ended = unsafe {
            transitions.record(live, self.segment.commands, Audience::DeviceAndHost);
            live.end_command_buffer(self.segment.commands)
        };
        live.check(ended, "recording a command buffer")
    }
}
