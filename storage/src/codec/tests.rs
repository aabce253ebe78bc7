use tidemill_core::simd::{Width, at_most};
use tidemill_core::testing::{Rng, seeded_rng};

use super::*;

fn effort(comp: u32, encode: Option<&str>, compress: Option<&str>, level: Option<&str>) -> Effort {
    let [encode, compress, level] = [encode, compress, level].map(|setting| setting.map(str::to_owned));
    Effort::new(comp, &ColumnCompression { encode, compress, level })
}

fn any_effort(rng: &mut Rng) -> Effort {
    let comp = rng.choice([0, 1, 1, 2, 2, 2, 2, 2]).unwrap();
    let mut sometimes = |choices: &[&'static str]| rng.choice(choices).copied().filter(|_| rng.u8(..5) == 0);
    effort(comp, sometimes(&["disabled"]), sometimes(&["disabled", "lz4", "zstd"]), sometimes(&["low", "high"]))
}

fn any_len(rng: &mut Rng) -> usize {
    let most = rng.choice([4, 20, 200, 1500]).unwrap();
    rng.usize(0..most)
}

/// Noise of some width, put through some of the steps that the forms undo.
fn any_integers(rng: &mut Rng, len: usize) -> Vec<u64> {
    let (narrowing, is_skewed) = (rng.u32(0..=64).max(rng.u32(0..=64)), rng.bool());
    let noise = |_| rng.u64(..).unbounded_shr(narrowing + if is_skewed { rng.u64(..).trailing_zeros() } else { 0 });
    let mut words: Vec<u64> = (0..len).map(noise).collect();
    for _ in 0..rng.usize(0..6) {
        let (constant, rarity) = (rng.u64(..) >> rng.u32(..64), rng.usize(2..60));
        let table: Vec<u64> = (0..rarity).map(|_| rng.choice([0, 1 << 63, u64::MAX, constant]).unwrap()).collect();
        let (step, mut sum) = (rng.u8(..7), 0u64);
        for word in &mut words {
            sum = sum.wrapping_add(*word);
            *word = match step {
                0 | 1 => sum,
                2 => word.wrapping_mul(constant),
                3 => word.wrapping_sub(constant),
                4 if rng.usize(..rarity) > 0 => constant,
                5 if rng.usize(..rarity) == 0 => rng.u64(..) >> rng.u32(..64),
                6 => table[*word as usize % rarity],
                _ => *word,
            };
        }
    }
    words
}

fn any_floats(rng: &mut Rng, len: usize) -> Vec<u64> {
    let (power, shape, has_oddities) = (10f64.powi(rng.i32(0..8)), rng.u8(..5), rng.bool());
    let float = |integer: u64| match (integer as i32 as f64 / power, shape) {
        _ if has_oddities && rng.u8(..40) == 0 => {
            rng.choice([f64::NAN, -0.0, f64::INFINITY, 5e-324, f64::MAX]).unwrap()
        }
        (decimal, 0) => decimal,
        (decimal, 1) => f64::from(decimal as f32),
        (decimal, 2) => decimal * 3.0 + 0.1,
        (decimal, 3) => decimal.sin(),
        _ => f64::from_bits(integer),
    };
    let integers = any_integers(&mut Rng::with_seed(power.to_bits() ^ len as u64), len);
    integers.into_iter().map(float).map(f64::to_bits).collect()
}

fn any_strings(rng: &mut Rng, len: usize) -> ByteStrings {
    let (variety, longest) = (rng.choice([1, 5, u64::MAX]).unwrap(), rng.choice([0, 3, 40]).unwrap());
    let string = |_| {
        let mut rng = Rng::with_seed(rng.u64(..variety));
        (0..rng.usize(0..=longest)).map(|_| rng.u8(..4)).collect::<Vec<u8>>()
    };
    (0..len).map(string).collect()
}

/// Encodes a column of each kind in turn, checks that it decodes, and gives its bytes and length.
fn round_trip(rng: &mut Rng, encoder: &mut Encoder, case: usize) -> (Vec<u8>, usize) {
    let (len, effort, mut out) = (any_len(rng), any_effort(rng), vec![0xaa]);
    if case % 8 == 7 {
        let strings = any_strings(rng, len);
        encoder.strings(&strings, effort, &mut out);
        assert_eq!(decode_strings(&out[1..], len), Ok(strings), "case {case}");
    } else {
        let words = if case % 8 < 4 { any_integers(rng, len) } else { any_floats(rng, len) };
        (if case % 8 < 4 { Encoder::integers } else { Encoder::floats })(encoder, &words, effort, &mut out);
        let rows: Vec<u32> = (0..len as u32).filter(|_| rng.bool()).collect();
        let picked = rows.iter().map(|&row| words[row as usize]).collect();
        assert_eq!(pick_words(&out[1..], len, &rows), Ok(picked), "case {case}");
        assert_eq!(decode_words(&out[1..], len), Ok(words), "case {case}");
        assert!(out.len() <= 9 * len + 40, "case {case}: {} bytes for {len} words", out.len());
    }
    assert_eq!(out.remove(0), 0xaa);
    (out, len)
}

#[test]
fn any_column_round_trips() {
    let (mut rng, mut encoder) = (seeded_rng(), Encoder::default());
    let forms: std::collections::BTreeSet<u8> =
        (0..20_000).map(|case| round_trip(&mut rng, &mut encoder, case).0[0]).collect();
    assert!((0..=Form::Decimal as u8).all(|form| forms.contains(&form)), "{forms:?}");
}

#[test]
fn every_vector_width_writes_and_reads_the_same() {
    let seed = seeded_rng().u64(..);
    let encodings = Width::ALL.map(|width| {
        at_most(width, || {
            let (mut rng, mut encoder) = (Rng::with_seed(seed), Encoder::default());
            (0..4000).map(|case| round_trip(&mut rng, &mut encoder, case)).collect::<Vec<_>>()
        })
    });
    assert!(encodings.iter().all(|encoding| *encoding == encodings[0]));
}

#[test]
fn damaged_bytes_are_refused_or_give_the_right_count() {
    let (mut rng, mut encoder) = (seeded_rng(), Encoder::default());
    for case in 0..6000 {
        let (mut bytes, len) = round_trip(&mut rng, &mut encoder, case);
        let cut = &bytes[..rng.usize(..bytes.len())];
        assert!(if case % 8 == 7 { decode_strings(cut, len).is_err() } else { decode_words(cut, len).is_err() });
        for _ in 0..8 {
            let at = rng.usize(..bytes.len()) >> rng.u32(..8);
            bytes[at] = rng.u8(..) >> rng.u32(..8);
            let count = if rng.bool() { len } else { any_len(&mut rng) };
            assert!(!decode_words(&bytes, count).is_ok_and(|words| words.len() != count));
            let rows = Vec::from_iter((0..count as u32).step_by(7));
            assert!(!pick_words(&bytes, count, &rows).is_ok_and(|words| words.len() != rows.len()));
            assert!(!decode_strings(&bytes, count).is_ok_and(|strings| strings.len() != count));
        }
    }
    assert_eq!(decode_words(&[Form::Delta as u8, 0].repeat(100_000), 200_000), Err(Corrupt));
}

fn bits_per_value(words: &[u64], is_float: bool, effort: Effort) -> f64 {
    let (mut encoder, mut out) = (Encoder::default(), Vec::new());
    for block in words.chunks(1000) {
        (if is_float { Encoder::floats } else { Encoder::integers })(&mut encoder, block, effort, &mut out);
    }
    out.len() as f64 * 8.0 / words.len() as f64
}

/// A walk with steps of unit variance.
fn walk(rng: &mut Rng) -> Vec<f64> {
    let mut level = 0.0;
    let step = |_| {
        level += (0..12).map(|_| rng.f64()).sum::<f64>() - 6.0;
        level
    };
    (0..50_000).map(step).collect()
}

#[test]
fn typical_columns_come_near_their_entropy() {
    let mut rng = seeded_rng();
    let walk = walk(&mut rng);
    let column = |word: &mut dyn FnMut(u64, f64) -> u64| (0..).zip(&walk).map(|(at, &level)| word(at, level)).collect();
    let epoch = 1_767_225_600_000_000_000;
    let cases: [(&str, Vec<u64>, bool, f64); 10] = [
        ("walk", column(&mut |_, level| level.floor() as i64 as u64), false, 2.35),
        ("regular times", column(&mut |at, _| epoch + at * 10_000_000_000), false, 0.15),
        ("jittery times", column(&mut |at, _| epoch + (at * 1000 + rng.u64(..8)) * 1_000_000), false, 4.6),
        ("times of many tables", column(&mut |at, _| epoch + at % 10 * 10_000_000_000), false, 0.5),
        ("rare changes", column(&mut |_, level| (level / 50.0).floor() as i64 as u64), false, 0.4),
        ("codes", column(&mut |_, _| [200, 404, 500, 1 << 40][rng.usize(..4)]), false, 2.6),
        ("tenths", column(&mut |_, level| (level.floor() / 10.0).to_bits()), true, 2.4),
        ("single tenths", column(&mut |_, level| f64::from(level.floor() as f32 / 10.0).to_bits()), true, 2.4),
        ("singles", column(&mut |_, _| f64::from(8.0 + 4.0 * rng.f32()).to_bits()), true, 22.5),
        ("signed doubles", column(&mut |_, level| level.sin().to_bits()), true, 57.0),
    ];
    for (name, words, is_float, most) in cases {
        let bits = bits_per_value(&words, is_float, effort(2, None, None, None));
        assert!(bits <= most, "{name}: {bits} bits a value");
    }
}

#[test]
fn each_setting_has_its_effect() {
    let words: Vec<u64> = walk(&mut seeded_rng())[..4000].iter().map(|level| level.floor() as i64 as u64).collect();
    let bits = |comp, encode, compress, level| bits_per_value(&words, false, effort(comp, encode, compress, level));
    let off = Some("disabled");
    assert!(bits(0, None, None, None) >= 64.0);
    assert_eq!(bits(2, off, off, None), bits(0, None, None, None));
    assert_eq!(bits(2, None, off, None), bits(1, None, None, None));
    assert!(bits(2, None, None, None) < bits(1, None, None, None) && bits(1, None, None, None) < 5.0);
    assert!(bits(2, off, Some("zstd"), None) < bits(2, off, Some("lz4"), None));
    assert!(bits(2, off, Some("lz4"), None) < 32.0);
    let recurring: Vec<u64> = words.iter().map(|word| word.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 9).take(20).collect();
    let bits = |level| bits_per_value(&recurring.repeat(50), false, effort(2, None, None, Some(level)));
    assert!(bits("high") < bits("medium") && bits("medium") < bits("low"));
}
