//! Returns from `main` with work held and in flight: `exit_with_work drop|forget SEED`.
//!
//! Whatever else it prints on standard output is a validation message.

use std::{env, mem};

use anyhow::bail;
use log::{Level, LevelFilter, Log, Metadata, Record};
use syncline::{Listener, SharedEvent};
use syncline_shaders::APPEND_DIGIT;
use syncline_tests::rig::Step::{Copy, SlowFill};
use syncline_tests::rig::{LocalRig, OneDevice, Rig, signal, wait};
use syncline_tests::{PATIENCE, Result, is_validation_message, open_device};

/// Prints at once, because a message may come after `main` has returned.
struct PrintValidation;

impl Log for PrintValidation {
    fn enabled(&self, metadata: &Metadata<'_>) -> bool {
        metadata.level() <= Level::Warn
    }

    fn log(&self, record: &Record<'_>) {
        if is_validation_message(record) {
            println!("{}", record.args());
        }
    }

    fn flush(&self) {}
}

fn main() -> Result {
    let arguments: Vec<_> = env::args().skip(1).collect();
    let (forget, seed) = match &arguments[..] {
        [way, seed] if way == "drop" || way == "forget" => (way == "forget", seed.parse()?),
        _ => bail!("usage: exit_with_work drop|forget SEED"),
    };
    if log::set_logger(&PrintValidation).is_ok() {
        log::set_max_level(LevelFilter::Warn);
    }
    let mut rng = fastrand::Rng::with_seed(seed);

    let rig = OneDevice::on(open_device()?);
    let (a, b, stuck) = (
        rig.queue("a")?,
        rig.queue("b")?,
        rig.hasty_queue("stuck", PATIENCE)?,
    );
    let (chain, never) = (SharedEvent::new("chain"), SharedEvent::new("never"));
    let (from, to) = (rig.cell()?, rig.cell()?);
    // A software driver compiles a shader when it first runs, perhaps during the exit.
    let digits = rig.cell()?;
    let pipeline = rig
        .device()
        .create_compute_pipeline("append", APPEND_DIGIT, "main")?;
    never.notify(&Listener::shared(), 1, |_, _| ());
    let held = rig.submit(&stuck, "held", &[wait(&never, 1), Copy(&from, &to)])?;
    let uncommitted = rig.block(&stuck)?;

    // A chain that passes through the CPU at every link, so that the library's threads and the
    // driver's are all busy when the process ends.
    for link in 0..8 {
        let value = link * 3;
        chain.notify(&Listener::shared(), value + 2, move |event, _| {
            event.signal(value + 3)
        });
        let rounds = rng.u32(1..4);
        rig.submit(
            &a,
            "make",
            &[
                wait(&chain, value),
                SlowFill(&from, 1, rounds),
                signal(&chain, value + 1),
            ],
        )?;
        let mut commands = rig.prepare(
            &b,
            "use",
            &[
                wait(&chain, value + 1),
                Copy(&from, &to),
                signal(&chain, value + 2),
            ],
        )?;
        commands.on_completed(|_| ());
        commands.commit();
    }
    let long = rig.cell()?;
    let in_flight = rig.submit(
        &rig.queue("long")?,
        "in flight",
        &[SlowFill(&long, 1, rng.u32(2..16))],
    )?;
    let mut commands = rig
        .device()
        .create_queue("compute")?
        .command_buffer("compute")?;
    let mut pass = commands.compute_pass("append");
    pass.set_pipeline(&pipeline)?;
    pass.set_buffer(0, &digits)?;
    pass.set_push_constants(&[0; 4])?;
    pass.dispatch([1, 1, 1])?;
    drop(pass);
    commands.commit();
    in_flight.wait_scheduled()?;

    if forget {
        mem::forget((
            rig,
            a,
            b,
            stuck,
            chain,
            never,
            from,
            to,
            held,
            uncommitted,
            long,
            in_flight,
        ));
    }
    println!("returning from main");
    Ok(())
}
