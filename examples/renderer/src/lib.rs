//! PNG files, for the examples that read or write one.

#![forbid(unsafe_code)]

use std::fs::File;
use std::io::{BufReader, BufWriter};
use std::path::Path;

use anyhow::{Context, Result};
use png::{ColorType, Decoder, Encoder, Transformations};

/// An image on the CPU.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Picture {
    /// The width and height.
    pub size: [u32; 2],
    /// Red, green, blue and alpha, row by row from the top.
    pub texels: Vec<[u8; 4]>,
}

impl Picture {
    /// A picture whose texel at `(x, y)` is `texel(x, y)`.
    pub fn from_fn(size: [u32; 2], texel: impl Fn(u32, u32) -> [u8; 4]) -> Self {
        let places = (0..size[1]).flat_map(|y| (0..size[0]).map(move |x| (x, y)));
        let texels = places.map(|(x, y)| texel(x, y)).collect();
        Self { size, texels }
    }

    /// Reads a PNG of any colour type.
    ///
    /// # Errors
    /// If the file cannot be read, or is not a PNG.
    pub fn load(path: &Path) -> Result<Self> {
        let read = || -> Result<Self> {
            let mut decoder = Decoder::new(BufReader::new(File::open(path)?));
            decoder.set_transformations(Transformations::normalize_to_color8());
            let mut reader = decoder.read_info()?;
            let mut bytes = vec![0; reader.output_buffer_size().context("it is too large")?];
            let frame = reader.next_frame(&mut bytes)?;
            let texels = bytes[..frame.buffer_size()].chunks(frame.color_type.samples());
            let texels = texels.map(|texel| match *texel {
                [grey] => [grey, grey, grey, 255],
                [grey, alpha] => [grey, grey, grey, alpha],
                [red, green, blue] => [red, green, blue, 255],
                _ => std::array::from_fn(|channel| texel[channel]),
            });
            Ok(Self {
                size: [frame.width, frame.height],
                texels: texels.collect(),
            })
        };
        read().with_context(|| format!("cannot read {} as a PNG", path.display()))
    }

    /// Writes it as a PNG.
    ///
    /// # Errors
    /// If the file cannot be written.
    pub fn save(&self, path: &Path) -> Result<()> {
        let write = || -> Result<()> {
            let file = BufWriter::new(File::create(path)?);
            let mut encoder = Encoder::new(file, self.size[0], self.size[1]);
            encoder.set_color(ColorType::Rgba);
            let mut writer = encoder.write_header()?;
            writer.write_image_data(self.texels.as_flattened())?;
            Ok(writer.finish()?)
        };
        write().with_context(|| format!("cannot write {}", path.display()))
    }
}
