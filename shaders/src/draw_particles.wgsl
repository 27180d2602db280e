var<immediate> size: vec2<f32>;

struct Dot {
    @builtin(position) position: vec4<f32>,
    @location(0) corner: vec2<f32>,
    @location(1) color: vec3<f32>,
}

@vertex
fn vertex(@builtin(vertex_index) index: u32, @location(0) particle: vec4<f32>) -> Dot {
    let corner = vec2(f32(index & 1), f32(index >> 1)) * 2.0 - 1.0;
    let position = (particle.xy + corner * 0.012) * min(size.x, size.y) / size;
    let color = mix(vec3(1.0, 0.55, 0.2), vec3(0.2, 0.45, 1.0), smoothstep(0.1, 0.7, length(particle.xy)));
    return Dot(vec4(position, 0.0, 1.0), corner, color);
}

@fragment
fn fragment(dot: Dot) -> @location(0) vec4<f32> {
    return vec4(dot.color * 0.6 * max(1.0 - length(dot.corner), 0.0), 0.0);
}
