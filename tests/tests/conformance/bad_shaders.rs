//! Bad shaders, bindings and dispatches.

use syncline::ErrorKind::{self, InvalidArgument};
use syncline::{Device, Storage};
use syncline_shaders::{APPEND_DIGIT, SCALE};
use syncline_tests::*;

use crate::bad_input::survives;

/// Requires that the source is refused as wrong, or as more than Syncline supports.
fn refused(device: &Device, source: &str) -> Result {
    let kind = device
        .create_compute_pipeline("odd one", source, "main")
        .err()
        .map(|error| error.kind());
    anyhow::ensure!(
        matches!(kind, Some(InvalidArgument | ErrorKind::Unsupported)),
        "{source} gave {kind:?}"
    );
    Ok(())
}

#[test]
fn broken_wgsl_is_reported_with_its_line_and_column() {
    survives(|device, _, _| {
        let syntax = "@compute @workgroup_size(1)\nfn main() {\n    let x = ;\n}";
        let unknown_name = "@compute @workgroup_size(1)\nfn main() {\n\n  let x = missing;\n}";
        let invalid = "@group(0) @binding(0) var<storage, read> a: u32;\n@compute @workgroup_size(1)\nfn main() {\n\n    a = 1u;\n}";
        for (source, place) in [
            (syntax, "line 3, column 13"),
            (unknown_name, "line 4, column 11"),
            (invalid, "line 5, column 5"),
        ] {
            expect_error(
                device.create_compute_pipeline("blur", source, "main"),
                InvalidArgument,
                &["blur", place],
            )?;
        }
        Ok(())
    });
}

#[test]
fn a_missing_entry_point_is_named() {
    survives(|device, _, _| {
        let vertex = "@vertex fn draw() -> @builtin(position) vec4f { return vec4f(); }";
        for (source, entry) in [(APPEND_DIGIT, "mian"), ("", "start"), (vertex, "draw")] {
            expect_error(
                device.create_compute_pipeline("p", source, entry),
                InvalidArgument,
                &[entry],
            )?;
        }
        expect_error(
            device.create_compute_pipeline("p", APPEND_DIGIT, "main\0"),
            InvalidArgument,
            &[],
        )
        .map(drop)
    });
}

#[test]
fn a_shader_that_the_device_cannot_run_is_refused() {
    survives(|device, _, _| {
        let main = "@compute @workgroup_size(1) fn main()";
        for source in [
            "@compute @workgroup_size(4096, 4096) fn main() {}".to_owned(),
            format!("var<workgroup> big: array<u32, 4000000>; {main} {{ big[0] = 1u; }}"),
            format!(
                "@group(9999) @binding(0) var<storage, read_write> a: u32; {main} {{ a = 1u; }}"
            ),
            format!(
                "struct Big {{ a: array<vec4u, 1024> }} var<immediate> big: Big; @group(0) @binding(0) var<storage, read_write> a: u32; {main} {{ a = big.a[0].x; }}"
            ),
            format!(
                "override size: u32; @group(0) @binding(0) var<storage, read_write> a: u32; {main} {{ a = size; }}"
            ),
            format!(
                "@group(0) @binding(0) var<storage, read_write> a: u32; @group(0) @binding(0) var<uniform> b: u32; {main} {{ a = b; }}"
            ),
        ] {
            refused(device, &source)?;
        }
        Ok(())
    });
}

#[test]
fn a_dispatch_with_something_missing_names_it() {
    survives(|device, commands, target| {
        let scale = device.create_compute_pipeline("scale", SCALE, "main")?;
        let append = device.create_compute_pipeline("append", APPEND_DIGIT, "main")?;
        let input = buffer_with(device, "input", &[1; 4])?;
        let mut pass = commands.compute_pass("incomplete");
        expect_error(pass.dispatch([1, 1, 1]), InvalidArgument, &["pipeline"])?;
        pass.set_pipeline(&scale)?;
        pass.set_buffer(0, &input)?;
        pass.set_buffer(1, target)?;
        expect_error(
            pass.dispatch([1, 1, 1]),
            InvalidArgument,
            &["scale", "binding 2"],
        )?;
        pass.set_pipeline(&append)?;
        pass.set_buffer(0, target)?;
        expect_error(
            pass.dispatch([1, 1, 1]),
            InvalidArgument,
            &["append", "push constant"],
        )
        .map(drop)
    });
}

#[test]
fn a_binding_that_does_not_fit_is_refused() {
    survives(|device, commands, target| {
        let scale = device.create_compute_pipeline("scale", SCALE, "main")?;
        let odd = device.create_buffer("odd one", 1 << 20, Storage::DeviceLocal)?;
        let mut dispatch = |binding, range| {
            let mut pass = commands.compute_pass("scale");
            pass.set_pipeline(&scale)?;
            pass.set_buffer_range(0, &odd, 0..16)?;
            pass.set_buffer(1, target)?;
            pass.set_buffer_range(2, &odd, 0..16)?;
            pass.set_buffer_range(binding, &odd, range)?;
            pass.dispatch([1, 1, 1])
        };
        let (out_of_bounds, misaligned, empty, too_short) = (0..(1 << 20) + 4, 1..17, 0..0, 0..4);
        for (binding, range) in [
            (0, out_of_bounds),
            (0, misaligned),
            (0, empty),
            (2, too_short),
        ] {
            expect_error(dispatch(binding, range), InvalidArgument, &["odd one"])?;
        }
        let raw = device.raw();
        // SAFETY: the physical device belongs to the instance, and the device keeps both alive.
        let limits = unsafe {
            raw.instance()
                .get_physical_device_properties(raw.physical_device())
        }
        .limits;
        if u64::from(limits.max_uniform_buffer_range) < odd.size() {
            expect_error(dispatch(2, 0..odd.size()), InvalidArgument, &["odd one"])?;
        }
        Ok(())
    });
}

#[test]
fn push_constants_or_workgroup_counts_that_do_not_fit_are_refused() {
    survives(|device, commands, target| {
        let append = device.create_compute_pipeline("append", APPEND_DIGIT, "main")?;
        let mut dispatch = |constants: &[u8], groups| {
            let mut pass = commands.compute_pass("append");
            pass.set_pipeline(&append)?;
            pass.set_buffer(0, target)?;
            pass.set_push_constants(constants)?;
            pass.dispatch(groups)
        };
        expect_error(dispatch(&[1; 4], [1, 1, 0]), InvalidArgument, &["zero"])?;
        for constants in [&[][..], &[1; 3], &[1; 1 << 16]] {
            expect_error(
                dispatch(constants, [1, 1, 1]),
                InvalidArgument,
                &["push constant"],
            )?;
        }
        expect_error(
            dispatch(&[1; 4], [1, u32::MAX, 1]),
            InvalidArgument,
            &["4294967295"],
        )
        .map(drop)
    });
}

#[test]
fn words_that_are_not_spirv_are_refused() {
    survives(|device, _, _| {
        for words in [&[][..], &[1, 2, 3, 4, 5]] {
            // SAFETY: a module with no SPIR-V header is refused before the driver sees it.
            let pipeline = unsafe {
                device.create_compute_pipeline_spirv(
                    "odd one",
                    words,
                    "main",
                    &syncline::PipelineLayout::new(),
                )
            };
            expect_error(pipeline, InvalidArgument, &["odd one"])?;
        }
        Ok(())
    });
}
