@group(0) @binding(0) var source: texture_2d<f32>;
@group(0) @binding(1) var blurred: texture_storage_2d<rgba8unorm, write>;
var<immediate> stride: vec2<i32>;

const WEIGHTS = array(1.0, 4.0, 6.0, 4.0, 1.0);

@compute @workgroup_size(8, 8)
fn main(@builtin(global_invocation_id) id: vec3<u32>) {
    let size = textureDimensions(blurred);
    if any(id.xy >= size) {
        return;
    }
    var sum = vec4(0.0);
    for (var tap = 0; tap < 5; tap++) {
        let at = clamp(vec2<i32>(id.xy) + (tap - 2) * stride, vec2(0), vec2<i32>(size) - 1);
        sum += WEIGHTS[tap] * textureLoad(source, at, 0);
    }
    textureStore(blurred, id.xy, sum / 16.0);
}
