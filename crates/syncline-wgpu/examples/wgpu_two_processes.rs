//! A wgpu process renders frames into a shared texture, and a native Syncline process reads each one
//! and checks every pixel. Two events pace them, and no frame is copied between them.

#![forbid(unsafe_code)]

use std::env;
use std::process::Command;
use std::time::Duration;

use anyhow::ensure;
use syncline::{
    Format, SharedEventHandle, SharedTextureHandle, Storage, TextureDescriptor, TextureUsage,
};
use syncline_wgpu::{Access, Device, SharedEvent, wgpu};

const FRAMES: u8 = 60;
const SIDE: u8 = 128;

/// How long each side waits for the other, which may still be starting.
const PATIENCE: Option<Duration> = Some(Duration::from_secs(60));

/// Each pixel spells its own position and the frame's number, which comes as the instance.
const SHADER: &str = "
    struct Vertex {
        @builtin(position) position: vec4f,
        @location(0) @interpolate(flat) frame: u32,
    }

    @vertex
    fn vertex(@builtin(vertex_index) corner: u32, @builtin(instance_index) frame: u32) -> Vertex {
        let position = vec2f(f32(corner & 1u), f32(corner >> 1u)) * 4.0 - 1.0;
        return Vertex(vec4f(position, 0.0, 1.0), frame);
    }

    @fragment
    fn fragment(vertex: Vertex) -> @location(0) vec4f {
        return vec4f(floor(vertex.position.xy), f32(vertex.frame), 255.0) / 255.0;
    }
";

fn main() -> anyhow::Result<()> {
    match &env::args().collect::<Vec<_>>()[..] {
        [_, name, texture, rendered, read] => reader(name, texture, rendered, read),
        _ => renderer(),
    }
}

fn renderer() -> anyhow::Result<()> {
    let instance = wgpu::Instance::new(wgpu::InstanceDescriptor {
        backends: wgpu::Backends::VULKAN,
        ..wgpu::InstanceDescriptor::new_without_display_handle_from_env()
    });
    let adapter = wgpu::util::initialize_adapter_from_env_or_default(&instance, None);
    let gpu = Device::open(&pollster::block_on(adapter)?, &Default::default())?;
    println!("wgpu renders on {}", gpu.label());

    let descriptor = TextureDescriptor::new(Format::Rgba8Unorm, [SIDE.into(); 2])
        .usage(TextureUsage::RENDER_TARGET);
    let shared = gpu.native()?.create_shared_texture("frame", &descriptor)?;
    let target = gpu.wrap_texture(&shared)?;
    let (rendered, read) = (SharedEvent::new("rendered"), SharedEvent::new("read"));
    let mut reader = Command::new(env::current_exe()?)
        .arg(gpu.label())
        .arg(shared.export()?.to_token()?)
        .arg(rendered.export()?.to_token()?)
        .arg(read.export()?.to_token()?)
        .spawn()?;

    // Every frame is committed at once. Each is held until the one before it has been read.
    let queue = gpu.queue_builder("render").wait_timeout(PATIENCE).build()?;
    let draw = painter(&gpu, &target);
    for frame in 1..=FRAMES {
        let mut commands = queue.command_buffer(&format!("frame {frame}"))?;
        commands.wait(&read, (frame - 1).into())?;
        let mut pass = commands.pass("draw");
        pass.use_texture(&target, 0..1, Access::Write)?;
        pass.execute([draw(frame.into())]);
        commands.signal(&rendered, frame.into())?;
        commands.commit();
    }
    let status = reader.wait()?;
    ensure!(status.success(), "the reader ended with {status}");
    Ok(())
}

fn reader(name: &str, texture: &str, rendered: &str, read: &str) -> anyhow::Result<()> {
    let device = syncline::Device::builder().name(name).build()?;
    let texture = device.import_texture(&SharedTextureHandle::from_token(texture)?)?;
    let rendered = SharedEvent::import(&SharedEventHandle::from_token(rendered)?)?;
    let read = SharedEvent::import(&SharedEventHandle::from_token(read)?)?;
    let queue = device
        .queue_builder("read")
        .wait_timeout(PATIENCE)
        .build()?;
    let mut pixels = vec![0; usize::from(SIDE).pow(2) * 4];
    let copy = device.create_buffer("pixels", pixels.len() as u64, Storage::HostVisible)?;

    for frame in 1..=FRAMES {
        let mut commands = queue.command_buffer(&format!("frame {frame}"))?;
        commands.wait(&rendered, frame.into())?;
        commands
            .blit_pass("read")
            .copy_from_texture(&texture, &copy, 0)?;
        commands.signal(&read, frame.into())?;
        commands.commit().wait()?;

        copy.read(0, &mut pixels)?;
        let expected = (0..SIDE).flat_map(|y| (0..SIDE).flat_map(move |x| [x, y, frame, 255]));
        ensure!(
            pixels.iter().copied().eq(expected),
            "frame {frame} is wrong"
        );
    }
    println!("A native process checked every pixel of {FRAMES} frames.");
    Ok(())
}

/// Plain wgpu: makes command buffers that draw one frame into `target`.
fn painter(gpu: &Device, target: &wgpu::Texture) -> impl Fn(u32) -> wgpu::CommandBuffer {
    let (device, view) = (gpu.wgpu_device(), target.create_view(&Default::default()));
    let module = &device.create_shader_module(wgpu::ShaderModuleDescriptor {
        label: None,
        source: wgpu::ShaderSource::Wgsl(SHADER.into()),
    });
    let pipeline = device.create_render_pipeline(&wgpu::RenderPipelineDescriptor {
        label: Some("frame"),
        layout: None,
        vertex: wgpu::VertexState {
            module,
            entry_point: None,
            compilation_options: Default::default(),
            buffers: &[],
        },
        fragment: Some(wgpu::FragmentState {
            module,
            entry_point: None,
            compilation_options: Default::default(),
            targets: &[Some(target.format().into())],
        }),
        primitive: Default::default(),
        depth_stencil: None,
        multisample: Default::default(),
        multiview_mask: None,
        cache: None,
    });
    move |frame| {
        let mut encoder = device.create_command_encoder(&Default::default());
        let mut pass = encoder.begin_render_pass(&wgpu::RenderPassDescriptor {
            color_attachments: &[Some(wgpu::RenderPassColorAttachment {
                view: &view,
                depth_slice: None,
                resolve_target: None,
                ops: Default::default(),
            })],
            ..Default::default()
        });
        pass.set_pipeline(&pipeline);
        pass.draw(0..3, frame..frame + 1);
        drop(pass);
        encoder.finish()
    }
}
