struct Stripe {
    color: vec4<f32>,
    left: f32,
    right: f32,
    depth: f32,
}

var<immediate> stripe: Stripe;

@vertex
fn vertex(@builtin(vertex_index) index: u32) -> @builtin(position) vec4<f32> {
    let corner = vec2(mix(stripe.left, stripe.right, f32(index & 1)), f32(index >> 1));
    return vec4(corner * 2.0 - 1.0, stripe.depth, 1.0);
}

@fragment
fn fragment() -> @location(0) vec4<f32> {
    return stripe.color;
}
