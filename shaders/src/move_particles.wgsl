// A particle is its position and then its velocity.
@group(0) @binding(0) var<storage, read_write> particles: array<vec4<f32>>;
@group(0) @binding(1) var<storage, read_write> vertices: array<vec4<f32>>;
var<immediate> frame: u32;

const STEP = 1.0 / 60.0;
const GOLDEN_ANGLE = 2.399963;

// The speed of a circular orbit under `pull`.
fn orbit(radius: f32) -> f32 {
    return radius * sqrt(0.25 / (radius * radius + 0.02));
}

fn pull(offset: vec2<f32>) -> vec2<f32> {
    return 0.25 * offset / (dot(offset, offset) + 0.02);
}

@compute @workgroup_size(64)
fn main(@builtin(global_invocation_id) id: vec3<u32>) {
    var particle = particles[id.x];
    if frame == 0 {
        // A disc of ellipses, each turned a little further than the one inside it, makes two arms.
        let radius = 0.9 * pow((f32(id.x) + 0.5) / f32(arrayLength(&particles)), 0.7);
        let angle = f32(id.x) * GOLDEN_ANGLE % 6.283185;
        let outward = vec2(cos(angle), sin(angle));
        let squeeze = 1.0 + 0.14 * cos(2.0 * angle - 9.0 * radius);
        particle = vec4(outward * radius * squeeze, vec2(-outward.y, outward.x) * orbit(radius) / squeeze);
    }
    let velocity = particle.zw + pull(-particle.xy) * STEP;
    particle = vec4(particle.xy + velocity * STEP, velocity);
    particles[id.x] = particle;
    vertices[id.x] = particle;
}
