//! WGSL of any size or depth runs or is refused. It never overflows a stack, ours or the driver's.

use std::thread;

use syncline::{Device, ErrorKind};
use syncline_tests::*;

/// A shader whose `body` has `x`, which is 1, and leaves its result in it.
fn shader(declarations: &str, body: &str) -> String {
    format!(
        "@group(0) @binding(0) var<storage, read_write> cell: u32;\n{declarations}\n\
         @compute @workgroup_size(1) fn main() {{ var x = cell; {body} cell = x; }}"
    )
}

fn each(count: usize, text: impl Fn(usize) -> String) -> String {
    (0..count).map(text).collect()
}

/// Each way to grow a shader, at size `n`, and the result that it gives.
fn grown(way: &str, n: usize) -> (String, usize) {
    let body = |body: String| shader("", &body);
    match way {
        "sum" => (body(format!("x = x{};", "+x".repeat(n))), n + 1),
        "commented sum" => (body(format!("x = x{};", "/*;*/+x//;\n".repeat(n))), n + 1),
        "sum of calls" => (body(format!("x = x{};", "+max(x,x)".repeat(n))), n + 1),
        "brackets" => (body(format!("x = {}x{};", "(".repeat(n), ")".repeat(n))), 1),
        "negations" => (body(format!("x = {}x;", "~~".repeat(n))), 1),
        "swizzles" => (body(format!("x = vec2(x){}.x;", ".yx".repeat(n))), 1),
        "blocks" => (body(format!("{}x++;{}", "{".repeat(n), "}".repeat(n))), 2),
        "branches" => (
            body(format!("{}{{x++;}}", "if x==0{x=7;}else ".repeat(n))),
            2,
        ),
        "constants" => {
            let chain = each(n, |i| format!("const c{i}=c{};", i + 1));
            (shader(&format!("{chain} const c{n}=5u;"), "x = c0;"), 5)
        }
        "structures" => {
            let chain = each(n, |i| format!("struct S{}{{a:S{i}}}", i + 1));
            (
                shader(
                    &format!("alias S0=u32; {chain}"),
                    &format!("var s: S{n}; let t = s;"),
                ),
                1,
            )
        }
        "calls" => {
            let chain = each(n, |i| {
                format!("fn f{}(a:u32)->u32{{return f{i}(a)+1;}}", i + 1)
            });
            let first = "fn f0(a:u32)->u32{return a;}";
            (
                shader(&format!("{first}{chain}"), &format!("x = f{n}(x);")),
                n + 1,
            )
        }
        "doubling calls" => {
            let chain = each(n, |i| format!("fn f{}(){{f{i}();f{i}();}}", i + 1));
            (
                shader(&format!("fn f0(){{cell++;}}{chain}"), &format!("f{n}();")),
                1,
            )
        }
        "local array" => (
            body(format!("var a: array<u32, {n}>; a[x] = 3; x = a[cell];")),
            3,
        ),
        "private array" => {
            let array = format!("var<private> a: array<u32, {n}>;");
            (shader(&array, "a[x] = 3; x = a[cell];"), 3)
        }
        "array value" => (body(format!("let a = array<u32, {n}>(); x = a[x];")), 0),
        "table" => {
            let table = format!("const t = array({});", "-1+2,".repeat(n));
            (shader(&table, &format!("x += t[{n} - 1];")), 2)
        }
        _ => unreachable!("{way}"),
    }
}

/// Each way, with a size that a real shader might have and one that none has.
const WAYS: [(&str, usize, usize); 16] = [
    ("sum", 900, 100_000),
    ("commented sum", 200, 50_000),
    ("sum of calls", 200, 50_000),
    ("brackets", 60, 100_000),
    ("negations", 30, 100_000),
    ("swizzles", 200, 100_000),
    ("blocks", 60, 100_000),
    ("branches", 100, 20_000),
    ("constants", 5_000, 200_000),
    ("structures", 15, 5_000),
    ("calls", 50, 5_000),
    ("doubling calls", 4, 50),
    ("local array", 256, 100_000_000),
    ("private array", 256, 100_000_000),
    ("array value", 256, 100_000_000),
    ("table", 2_000, 1_000_000),
];

/// Compiles on a thread with as little stack as some executors give theirs.
fn compile(device: &Device, source: &str) -> Result<syncline::Result<syncline::ComputePipeline>> {
    thread::scope(|scope| {
        let compile = || device.create_compute_pipeline("large", source, "main");
        let small = thread::Builder::new().stack_size(128 << 10);
        Ok(small
            .spawn_scoped(scope, compile)?
            .join()
            .expect("compiling does not panic"))
    })
}

#[test]
fn large_and_deep_wgsl_runs() {
    run(|| {
        in_child("runs", &[], || {
            let device = open_device()?;
            let queue = device.create_queue("q")?;
            for (way, size, _) in WAYS {
                println!("{way}");
                let ((source, result), cell) = (grown(way, size), buffer_with(&device, "c", &[1])?);
                let mut commands = queue.command_buffer(way)?;
                let mut pass = commands.compute_pass(way);
                pass.set_pipeline(&compile(&device, &source)??)?;
                pass.set_buffer(0, &cell)?;
                pass.dispatch([1, 1, 1])?;
                drop(pass);
                commands.commit().wait()?;
                assert_eq!(read_words(&cell)?, [result as u32], "{way}");
            }
            Ok(())
        })
    });
}

#[test]
fn wgsl_that_is_too_large_or_too_deep_is_refused() {
    run(|| {
        in_child("refused", &[], || {
            let device = open_device()?;
            for (way, _, size) in WAYS {
                println!("{way}");
                let compiled = compile(&device, &grown(way, size).0)?;
                expect_error(compiled, ErrorKind::InvalidArgument, &["large"])?;
            }
            Ok(())
        })
    });
}
