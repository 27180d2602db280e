//! Two queues on one wgpu device pass data back and forth. The first is committed with a wait whose
//! signal is not encoded yet, and nobody calls `poll`.
//!
//! `WGPU_BACKEND=gl` runs it on GL.

#![forbid(unsafe_code)]

use anyhow::ensure;
use syncline_wgpu::{Device, SharedEvent, wgpu};
use wgpu::BufferUsages as Usage;

/// Appends a decimal digit to the word, so that it spells out the order of the passes.
const SHADER: &str = "
    @group(0) @binding(0) var<storage, read_write> trail: u32;
    @group(0) @binding(1) var<uniform> digit: u32;

    @compute @workgroup_size(1)
    fn main() {
        trail = trail * 10u + digit;
    }
";

fn main() -> anyhow::Result<()> {
    // Plain wgpu, as in any app.
    let instance =
        wgpu::Instance::new(wgpu::InstanceDescriptor::new_without_display_handle_from_env());
    let adapter = wgpu::util::initialize_adapter_from_env_or_default(&instance, None);
    let adapter = pollster::block_on(adapter)?;
    let (device, queue) = pollster::block_on(adapter.request_device(&wgpu::DeviceDescriptor {
        required_limits: adapter.limits(),
        ..Default::default()
    }))?;
    let buffer = |label, usage| {
        device.create_buffer(&wgpu::BufferDescriptor {
            label: Some(label),
            size: 4,
            usage,
            mapped_at_creation: false,
        })
    };
    let trail = buffer("trail", Usage::STORAGE | Usage::COPY_SRC);
    let digit = buffer("digit", Usage::UNIFORM | Usage::COPY_DST);
    let result = buffer("result", Usage::MAP_READ | Usage::COPY_DST);
    let append = appender(&device, [&trail, &digit]);

    let gpu = Device::wrap(&device, &queue)?;
    let backend = adapter.get_info().backend;
    println!("Two wgpu queues, on {} ({backend})", gpu.label());
    let (queue_a, queue_b) = (gpu.create_queue("A")?, gpu.create_queue("B")?);
    let turn = SharedEvent::new("turn");

    let mut a = queue_a.command_buffer("A")?;
    a.write_buffer(&digit, 0, &1_u32.to_ne_bytes())?;
    a.execute([append()]);
    a.signal(&turn, 1)?;
    a.wait(&turn, 2)?;
    a.write_buffer(&digit, 0, &3_u32.to_ne_bytes())?;
    let mut copy = device.create_command_encoder(&Default::default());
    copy.copy_buffer_to_buffer(&trail, 0, &result, 0, 4);
    a.execute([append(), copy.finish()]);
    a.map(&result, wgpu::MapMode::Read, 0..4)?;
    let a = a.commit();

    let mut b = queue_b.command_buffer("B")?;
    b.wait(&turn, 1)?;
    b.write_buffer(&digit, 0, &2_u32.to_ne_bytes())?;
    b.execute([append()]);
    b.signal(&turn, 2)?;
    b.commit();

    pollster::block_on(a)?;
    let order: u32 = bytemuck::pod_read_unaligned(&result.get_mapped_range(..)?);
    ensure!(order == 123, "the passes ran in the order {order}");
    println!("The trail holds {order}: A, then B, then the rest of A.");
    Ok(())
}

/// Makes command buffers that run [`SHADER`] once.
fn appender(
    device: &wgpu::Device,
    buffers: [&wgpu::Buffer; 2],
) -> impl Fn() -> wgpu::CommandBuffer {
    let pipeline = device.create_compute_pipeline(&wgpu::ComputePipelineDescriptor {
        label: Some("append digit"),
        layout: None,
        module: &device.create_shader_module(wgpu::ShaderModuleDescriptor {
            label: None,
            source: wgpu::ShaderSource::Wgsl(SHADER.into()),
        }),
        entry_point: None,
        compilation_options: Default::default(),
        cache: None,
    });
    let bindings = device.create_bind_group(&wgpu::BindGroupDescriptor {
        label: None,
        layout: &pipeline.get_bind_group_layout(0),
        entries: &[0, 1].map(|binding| wgpu::BindGroupEntry {
            binding,
            resource: buffers[binding as usize].as_entire_binding(),
        }),
    });
    move || {
        let mut encoder = device.create_command_encoder(&Default::default());
        let mut pass = encoder.begin_compute_pass(&Default::default());
        pass.set_pipeline(&pipeline);
        pass.set_bind_group(0, &bindings, &[]);
        pass.dispatch_workgroups(1, 1, 1);
        drop(pass);
        encoder.finish()
    }
}
