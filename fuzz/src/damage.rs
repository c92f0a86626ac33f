//! Turns a fuzzer's bytes into damage to a valid sample, so that most inputs get past the syntax.

/// Values at the edges of what parsers take.
const WORDS: [&str; 28] = [
    "",
    "0",
    "1",
    "-1",
    "255",
    "65536",
    "4294967295",
    "4294967296",
    "18446744073709551615",
    "1e999",
    "null",
    "true",
    "[]",
    "{}",
    "0.0.0.0/0",
    "255.255.255.255",
    "::/0",
    "::ffff:1.2.3.4/128",
    "/",
    "..",
    "%",
    "%00",
    "'",
    "\\u001b[2J\\n",
    "é𝄞",
    "kedge:",
    "default",
    "24h",
];

/// Writes a few bytes of `input` over a copy of `start`: each three give a place and a value.
pub fn patched(start: &[u8], input: &[u8]) -> Vec<u8> {
    let mut bytes = start.to_vec();
    for &[high, low, value] in input.as_chunks().0 {
        bytes[usize::from(u16::from_be_bytes([high, low])) % start.len()] = value;
    }
    bytes
}

/// Changes words of `start`, which are what stands between its `separators`. Each four bytes of
/// `input` choose a word, and what becomes of it.
pub fn reworded(start: &str, separators: &str, input: &[u8]) -> Vec<u8> {
    let words = start.split(|letter| separators.contains(letter));
    let words: Vec<_> = words.filter(|word| !word.is_empty()).collect();
    let mut changed: Vec<Vec<u8>> = words.iter().map(|&word| word.into()).collect();
    for &[high, low, kind, value] in input.as_chunks().0 {
        let word = &mut changed[usize::from(u16::from_be_bytes([high, low])) % words.len()];
        let choice = usize::from(kind >> 3) << 8 | usize::from(value);
        match kind % 8 {
            0..=2 => *word = WORDS[choice % WORDS.len()].into(),
            3 | 4 => *word = words[choice % words.len()].into(),
            5 => *word = choice.to_string().into(),
            6 => word.truncate(choice % (word.len() + 1)),
            _ => word.insert(usize::from(kind >> 3).min(word.len()), value),
        }
    }
    let (mut bytes, mut done) = (Vec::new(), 0);
    for (old, new) in words.iter().zip(changed) {
        let place = old.as_ptr().addr() - start.as_ptr().addr();
        bytes.extend(start[done..place].bytes().chain(new));
        done = place + old.len();
    }
    bytes.extend(start[done..].bytes());
    bytes
}

/// The first byte of `input` chooses the sample that the rest does `damage` to. If its top bit is
/// set, the rest is taken as it is.
pub fn sample<T>(
    samples: &[T],
    input: &[u8],
    damage: impl FnOnce(&T, &[u8]) -> Vec<u8>,
) -> Vec<u8> {
    match input.split_first() {
        Some((&choice @ ..0x80, rest)) => {
            damage(&samples[usize::from(choice) % samples.len()], rest)
        }
        _ => input.get(1..).unwrap_or_default().to_vec(),
    }
}

/// How many of `runs` inputs, each with a little damage to a sample, `run` accepts.
#[cfg(test)]
pub fn accepted(runs: usize, mut run: impl FnMut(&[u8]) -> bool) -> usize {
    let mut random = fastrand::Rng::with_seed(1);
    let inputs = std::iter::repeat_with(|| {
        let mut input = vec![0; 1 + 4 * random.usize(1..3)];
        random.fill(&mut input);
        input[0] &= 0x7f;
        input
    });
    inputs.take(runs).filter(|input| run(input)).count()
}
