//! The rules about queues, each written once for any [`Rig`].
//!
//! [`ordering_rules!`](crate::ordering_rules) and [`queue_rules!`](crate::queue_rules) turn them
//! into tests for one rig. A new rule needs a line in its module's list below.

#![expect(missing_docs, reason = "a rule's name is its description")]

pub mod cover;
pub mod expiry;
pub mod handlers;
pub mod lifecycle;
pub mod ordering;
pub mod values;

use std::sync::Arc;

use crate::rig::Rig;
use crate::{Result, run};

/// Runs one rule as a test, on a rig of its own.
pub fn check<R: Rig>(rule: fn(Arc<R>) -> Result) {
    run(move || R::open()?.map_or(Ok(()), |rig| rule(Arc::new(rig))));
}

/// Makes a test of each named rule of one module, for a rig that cannot run them all.
#[macro_export]
macro_rules! rule_tests {
    ($rig:ty, $module:ident: $($rule:ident)*) => {$(
        #[test]
        fn $rule() {
            $crate::rules::check::<$rig>($crate::rules::$module::$rule);
        }
    )*};
}

/// Makes a test of each rule that any [`Rig`] can run, wherever its queues are.
#[macro_export]
macro_rules! ordering_rules {
    ($rig:ty) => {
        $crate::rule_tests! { $rig, values:
            a_wait_for_zero_passes
            the_whole_range_of_values_is_usable
            a_queues_lower_or_equal_signal_does_nothing
            a_queue_may_signal_zero_on_a_new_event
            a_cpu_signal_outlasts_a_lower_one_that_is_pending
            a_lower_cpu_signal_leaves_the_queues_working
            signals_do_not_add_up
            a_wait_passes_at_a_higher_value_and_consumes_nothing
            one_signal_releases_every_waiter_at_or_below_it
            a_consumer_may_wait_on_several_events
        }
        $crate::rule_tests! { $rig, ordering:
            a_wait_may_be_committed_before_its_signal_is_encoded
            a_signal_follows_all_earlier_work_on_its_queue
            a_signal_shows_earlier_writes_to_the_cpu
            a_cpu_signal_shows_earlier_cpu_writes_to_the_gpu
            a_wait_stops_later_command_buffers
            a_promised_wait_stops_later_command_buffers
            a_wait_stops_nothing_before_it
            a_wait_stops_nothing_on_any_other_queue
            a_command_buffer_may_wait_for_its_own_signal
            queue_level_and_encoded_operations_mix
            a_queue_with_no_work_passes_on_what_it_waited_for
            passes_and_command_buffers_of_one_queue_need_no_barriers
            an_empty_command_buffer_completes_after_earlier_ones
            a_command_buffer_whose_first_wait_is_held_stays_committed
            a_cause_is_visible_before_its_effect
            a_signal_is_not_delayed_by_work_encoded_after_it
            the_gpu_and_cpu_workload_runs_in_order
            the_two_queues_workload_runs_in_order
        }
        $crate::rule_tests! { $rig, expiry:
            an_expired_wait_fails_the_rest_of_its_command_buffer
            a_queue_goes_on_after_an_expired_wait
            a_late_signal_does_not_revive_a_failed_command_buffer
            the_limit_is_set_per_queue_and_may_be_off
            a_wait_behind_its_own_signal_expires
            a_cycle_of_waits_fails_instead_of_hanging
            an_expired_queue_level_wait_is_reported_and_passed
            a_failed_queue_level_wait_is_reported_and_passed
            a_lost_signal_fails_waits_made_before_and_after
            a_lost_signal_fails_only_waits_between_the_value_and_itself
            failure_is_not_permanent
            failure_spreads_down_a_chain
        }
    };
}

/// Makes a test of every rule, for a [`LocalRig`](crate::rig::LocalRig).
#[macro_export]
macro_rules! queue_rules {
    ($rig:ty) => {
        $crate::ordering_rules!($rig);
        $crate::rule_tests! { $rig, cover:
            the_clock_does_not_run_behind_an_uncommitted_command_buffer
            the_clock_starts_when_earlier_work_has_finished
            a_wait_on_a_slow_producer_does_not_expire
            a_signal_behind_a_held_wait_does_not_stop_the_clock
            a_signal_behind_an_uncommitted_command_buffer_does_not_stop_the_clock
            an_expired_queue_level_wait_is_logged
            a_failed_wait_has_the_cause_as_its_source
            a_lost_signal_reaches_every_kind_of_cpu_waiter
            a_completed_handler_may_signal_the_lost_value_itself
            a_covered_wait_is_spared
            a_signal_queued_behind_a_wait_does_not_cover_it
            an_uncommitted_signal_does_not_cover_a_wait
            a_wait_fails_when_its_cover_is_lost_too
        }
        $crate::rule_tests! { $rig, lifecycle:
            a_queue_runs_command_buffers_in_the_order_of_enqueue
            a_command_buffer_takes_no_place_until_it_is_enqueued
            command_buffers_may_be_encoded_on_several_threads
            the_status_follows_the_command_buffer
            a_promised_wait_is_scheduled_before_its_producer_finishes
            a_dropped_command_buffer_gives_up_its_place_and_fails_no_waiter
            a_queue_admits_64_unfinished_command_buffers
            a_full_queue_blocks_until_a_command_buffer_finishes
            a_dropped_command_buffer_frees_its_slot
            a_slot_is_free_before_its_handlers_run
            a_command_buffer_keeps_what_it_uses_alive
            a_timed_out_wait_for_a_submission_cancels_nothing
            a_submission_is_a_future
            many_threads_may_share_queues_and_events
        }
        $crate::rule_tests! { $rig, handlers:
            handlers_run_once_each_scheduled_first_in_the_order_added
            handlers_run_on_failure_too
            a_dropped_command_buffer_runs_its_handlers_with_cancelled
            handlers_never_run_inside_commit
            a_completed_handler_sees_the_work_and_its_signals
            waiting_for_a_submission_waits_for_its_handlers
            a_callback_that_waits_for_a_submission_does_not_wait_for_handlers
            a_slow_callback_stops_no_work
            a_panic_in_a_handler_is_logged_and_harms_no_other
        }
    };
}
