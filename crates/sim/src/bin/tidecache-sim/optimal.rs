//! The hits that no policy can beat.

use tidecache_sim::Trace;

/// Stands for the position of a request that does not exist. Traces are shorter than this.
const NEVER: u32 = u32::MAX;
const WORD_BITS: usize = u64::BITS as usize;

/// What the optimum needs to know of a trace's future, worked out once for every capacity.
pub enum Oracle {
    /// For each request, the position of the next one for its key.
    Exact { next_uses: Vec<u32> },
    /// With sizes the optimum is NP-hard, so this gives an upper bound. It holds the size and
    /// length of each wait between two requests for a key, cheapest first.
    Bound { waits: Vec<(u64, u32)>, requests: usize },
}

impl Oracle {
    pub fn new(trace: &Trace) -> Self {
        let keys = trace.keys();
        let mut upcoming = vec![NEVER; trace.distinct_keys()];
        let mut next_uses = vec![NEVER; keys.len()];
        for (position, &key) in keys.iter().enumerate().rev() {
            next_uses[position] = std::mem::replace(&mut upcoming[key as usize], position as u32);
        }
        let Some(sizes) = trace.sizes() else { return Self::Exact { next_uses } };

        // An entry keeps the size it was inserted with, which may be any that its key has had.
        let mut least_sizes = vec![u64::MAX; trace.distinct_keys()];
        let mut waits = Vec::new();
        for (position, &next) in next_uses.iter().enumerate().filter(|(_, next)| **next != NEVER) {
            let size = &mut least_sizes[keys[position] as usize];
            *size = sizes[position].min(*size);
            waits.push((*size, next - position as u32));
        }
        waits.sort_unstable_by_key(cost);
        Self::Bound { waits, requests: keys.len() }
    }

    pub fn hits(&self, capacity: u64) -> u64 {
        match self {
            Self::Exact { next_uses } => belady(next_uses, capacity),
            Self::Bound { waits, requests } => upper_bound(waits, *requests, capacity),
        }
    }
}

/// Belady's policy: drop whatever is needed furthest ahead, even the newcomer. A resident is
/// represented by the position of its next use alone.
fn belady(next_uses: &[u32], capacity: u64) -> u64 {
    let mut awaited = PositionSet::new(next_uses.len());
    let (mut residents, mut hits) = (0, 0);
    for (position, &next) in next_uses.iter().enumerate() {
        // Past positions can stay in the set, since they are never the furthest.
        if awaited.contains(position) {
            hits += 1;
            residents -= 1;
        }
        if next != NEVER {
            awaited.insert(next as usize);
            if residents == capacity { awaited.remove_last() } else { residents += 1 }
        }
    }
    hits
}

/// A hit occupies its size for the length of its wait, and a cache has capacity times requests to
/// spend, so none gets more hits than buying the cheapest first (Berger, Beckmann and
/// Harchol-Balter's PFOO-L).
fn upper_bound(waits: &[(u64, u32)], requests: usize, capacity: u64) -> u64 {
    let budget = u128::from(capacity) * requests as u128;
    let mut spent = 0;
    let fitting = waits.iter().filter(|(size, _)| *size <= capacity);
    let affordable = fitting.take_while(|wait| {
        spent += cost(wait);
        spent <= budget
    });
    affordable.count() as u64
}

fn cost(&(size, length): &(u64, u32)) -> u128 {
    u128::from(size) * u128::from(length)
}

/// A bit for each position, under levels with a bit for each word below that is not zero.
/// Five levels cover the longest trace, so every operation takes constant time.
struct PositionSet {
    levels: Vec<Vec<u64>>,
}

impl PositionSet {
    fn new(positions: usize) -> Self {
        let words = |bits: usize| bits.div_ceil(WORD_BITS);
        let lengths = std::iter::successors(Some(words(positions)), |&n| (n > 1).then(|| words(n)));
        Self { levels: lengths.map(|length| vec![0; length]).collect() }
    }

    fn contains(&self, position: usize) -> bool {
        self.levels[0][position / WORD_BITS] >> (position % WORD_BITS) & 1 == 1
    }

    fn insert(&mut self, mut position: usize) {
        for level in &mut self.levels {
            level[position / WORD_BITS] |= 1 << (position % WORD_BITS);
            position /= WORD_BITS;
        }
    }

    /// The set must not be empty.
    fn remove_last(&mut self) {
        let descend =
            |word: usize, level: &Vec<u64>| word * WORD_BITS + level[word].ilog2() as usize;
        let mut position = self.levels.iter().rev().fold(0, descend);
        for level in &mut self.levels {
            let word = &mut level[position / WORD_BITS];
            *word &= !(1 << (position % WORD_BITS));
            if *word != 0 {
                break;
            }
            position /= WORD_BITS;
        }
    }
}

#[cfg(test)]
mod tests {
    use tidecache_sim::ReadOptions;

    use super::*;

    fn oracle(requests: &[(u8, u64)], weighted: bool) -> Oracle {
        let rows: String = requests.iter().map(|(key, size)| format!("{key},{size}\n")).collect();
        let mut options = ReadOptions::default();
        options.weighted = weighted;
        Oracle::new(&options.read(format!("key,size\n{rows}").as_bytes()).unwrap())
    }

    /// Tries every choice of what to keep after every request.
    fn most_hits(requests: &[(u8, u64)], residents: &[(u8, u64)], capacity: u64) -> u64 {
        let [request, rest @ ..] = requests else { return 0 };
        if residents.iter().any(|resident| resident.0 == request.0) {
            return 1 + most_hits(rest, residents, capacity);
        }
        let candidates = [residents, &[*request]].concat();
        let subsets = (0..1 << candidates.len()).map(|mask| {
            let kept = candidates.iter().enumerate().filter(|(index, _)| mask >> index & 1 == 1);
            kept.map(|(_, &entry)| entry).collect::<Vec<_>>()
        });
        let fitting =
            subsets.filter(|kept| kept.iter().map(|entry| entry.1).sum::<u64>() <= capacity);
        fitting.map(|kept| most_hits(rest, &kept, capacity)).max().unwrap()
    }

    #[test]
    fn matches_exhaustive_search_and_bounds_it_with_sizes() {
        let mut rng = fastrand::Rng::with_seed(1);
        for _ in 0..100 {
            let capacity = rng.u64(1..=3);
            let sized: Vec<_> = (0..8).map(|_| (rng.u8(..4), rng.u64(1..=3))).collect();
            let unit: Vec<_> = sized.iter().map(|&(key, _)| (key, 1)).collect();
            assert_eq!(oracle(&unit, false).hits(capacity), most_hits(&unit, &[], capacity));
            assert!(oracle(&sized, true).hits(capacity) >= most_hits(&sized, &[], capacity));
        }
    }

    #[test]
    fn keeps_a_fixed_part_of_a_long_loop() {
        let laps: Vec<_> = (0..50).flat_map(|_| 0..200).map(|key| (key, 1)).collect();
        assert_eq!(oracle(&laps, false).hits(30), 49 * 30);
    }

    #[test]
    fn the_bound_counts_only_what_fits_and_is_affordable() {
        let laps: Vec<_> = (0..10).flat_map(|_| [(0, 5), (1, 5), (2, 9)]).collect();
        // A budget of 6 * 30 buys 12 waits at 5 * 3, and the third key never fits.
        assert_eq!(oracle(&laps, true).hits(6), 12);
    }
}
