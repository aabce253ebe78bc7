//! Size and speed of the column codecs, beside LZ4 and zstd on the same blocks in the same run.
//!
//! `cargo bench -p tidemill-storage --bench codecs [-- [ROWS] [FILE...]]`, where a file holds one number a line.

use std::hint::black_box;
use std::time::Instant;

use tidemill_core::schema::ColumnCompression;
use tidemill_core::testing::Rng;
use tidemill_storage::codec::{Effort, Encoder, decode_words};

const VALUES: u64 = 120_000;
const EPOCH_NANOS: u64 = 1_767_225_600_000_000_000;

struct Column {
    name: String,
    is_float: bool,
    words: Vec<u64>,
}

struct Figures {
    bits: f64,
    encode_nanos: f64,
    decode_nanos: f64,
}

fn generated() -> Vec<Column> {
    let column = |name: &str, is_float, word: &dyn Fn(u64, f64, &mut Rng) -> u64| {
        let (mut rng, mut level) = (Rng::with_seed(1), 50.0f64);
        let next = |row| {
            level = (level + (0..12).map(|_| rng.f64()).sum::<f64>() - 6.0).clamp(0.0, 100.0);
            word(row, level, &mut rng)
        };
        Column { name: name.to_owned(), is_float, words: (0..VALUES).map(next).collect() }
    };
    vec![
        column("integer walk", false, &|_, level, _| level as u64),
        column("regular times", false, &|row, _, _| EPOCH_NANOS + row * 10_000_000_000),
        column("jittery times", false, &|row, _, rng| EPOCH_NANOS + (row * 1000 + rng.u64(..8)) * 1_000_000),
        column("counter", false, &|row, level, _| row * 50_000 + (level * 300.0) as u64),
        column("rare changes", false, &|_, level, _| u64::from(level > 50.0)),
        column("uniform integers", false, &|_, _, rng| rng.u64(215..246)),
        column("two decimals", true, &|_, level, _| ((level * 100.0).round() / 100.0).to_bits()),
        column("FLOAT, one decimal", true, &|_, level, _| f64::from((level * 10.0).round() as f32 / 10.0).to_bits()),
        column("FLOAT, all digits", true, &|_, _, rng| f64::from(8.0 + 4.0 * rng.f32()).to_bits()),
        column("DOUBLE, all digits", true, &|_, level, _| level.to_bits()),
    ]
}

fn from_file(path: &str) -> Column {
    let text = std::fs::read_to_string(path).unwrap_or_else(|error| panic!("cannot read {path}: {error}"));
    let integers: Option<Vec<u64>> = text.lines().map(|line| line.parse().ok().map(i64::cast_unsigned)).collect();
    let float = |line: &str| line.parse::<f64>().unwrap_or_else(|_| panic!("{path}: {line:?} is no number")).to_bits();
    let name = path.rsplit('/').next().unwrap_or(path).to_owned();
    Column { name, is_float: integers.is_none(), words: integers.unwrap_or_else(|| text.lines().map(float).collect()) }
}

/// The best of many short runs, which other work on the machine disturbs least.
fn measure(
    words: &[u64],
    rows: usize,
    mut encode: impl FnMut(&[u64], &mut Vec<u8>),
    mut decode: impl FnMut(&[u8], usize),
) -> Figures {
    let nanos_per_value = |run: &mut dyn FnMut()| {
        let timed = |_| {
            let start = Instant::now();
            run();
            start.elapsed().as_nanos() as f64 / words.len() as f64
        };
        (0..15).map(timed).fold(f64::MAX, f64::min)
    };
    let mut blocks = vec![Vec::new(); words.len().div_ceil(rows)];
    let encode_nanos = nanos_per_value(&mut || {
        for (block, out) in words.chunks(rows).zip(&mut blocks) {
            out.clear();
            encode(block, out);
        }
    });
    let decode_nanos =
        nanos_per_value(&mut || words.chunks(rows).zip(&blocks).for_each(|(block, bytes)| decode(bytes, block.len())));
    let bits = blocks.iter().map(Vec::len).sum::<usize>() as f64 * 8.0 / words.len() as f64;
    Figures { bits, encode_nanos, decode_nanos }
}

fn main() {
    let mut arguments = std::env::args().skip(1).filter(|argument| !argument.starts_with("--")).peekable();
    let rows = arguments.next_if_map(|argument| argument.parse().map_err(|_| argument)).unwrap_or(1000);
    let files: Vec<Column> = arguments.map(|path| from_file(&path)).collect();
    println!(
        "Blocks of {rows} rows. Bits a value, then ns a value at COMP 2 and how many times faster that is than LZ4."
    );
    println!("{:24}{:>8}{:>8}{:>8}{:>8}{:>16}{:>16}", "", "COMP 2", "COMP 1", "LZ4", "zstd", "encode", "decode");
    for Column { name, is_float, words } in if files.is_empty() { generated() } else { files } {
        let [ours, packed] = [2, 1].map(|comp| {
            let (mut encoder, effort) = (Encoder::default(), Effort::new(comp, &ColumnCompression::default()));
            let encode = if is_float { Encoder::floats } else { Encoder::integers };
            let decode = |bytes: &[u8], count| drop(black_box(decode_words(bytes, count).unwrap()));
            measure(&words, rows, |block, out| encode(&mut encoder, block, effort, out), decode)
        });
        let lz4 = measure(
            &words,
            rows,
            |block, out| *out = lz4_flex::block::compress(bytemuck::cast_slice(block)),
            |bytes, count| drop(black_box(lz4_flex::block::decompress(bytes, count * 8).unwrap())),
        );
        let zstd_bytes = |block| zstd::bulk::compress(bytemuck::cast_slice(block), 3).unwrap().len();
        let zstd_bits = words.chunks(rows).map(zstd_bytes).sum::<usize>() as f64 * 8.0 / words.len() as f64;
        let speed = |ours: f64, theirs: f64| format!("{ours:.2} ({:.1}x)", theirs / ours);
        let (encode, decode) = (speed(ours.encode_nanos, lz4.encode_nanos), speed(ours.decode_nanos, lz4.decode_nanos));
        println!(
            "{name:24}{:8.2}{:8.2}{:8.2}{zstd_bits:8.2}{encode:>16}{decode:>16}",
            ours.bits, packed.bits, lz4.bits
        );
    }
}
