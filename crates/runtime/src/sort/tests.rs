use std::cmp::Ordering;

use systole_core::Budget;
use systole_testkit::TestContext;

use super::*;

fn by_bytes(a: Record<'_>, b: Record<'_>) -> Ordering {
    (a.shared, a.own).cmp(&(b.shared, b.own))
}

#[test]
fn any_budget_gives_the_order_of_a_plain_sort() {
    let folder = tempfile::tempdir().unwrap();
    for seed in 0..24 {
        let mut rng = fastrand::Rng::with_seed(seed);
        let context = TestContext::new();
        let (workers, partitions) = (rng.usize(1..4), rng.usize(1..5));
        // From many passes over tiny runs to no spill at all.
        let memory = workers * [8 << 10, 100 << 10, 400 << 10, 16 << 20][seed as usize % 4];
        let budget = Budget { workers, memory, spill_dir: folder.path().into() };
        let plan = SortPlan::new(&context, &budget, partitions, rng.bool(), by_bytes);
        let mut sorters: Vec<_> = (0..workers).map(|_| Sorter::new(&plan)).collect();
        let mut expected = Vec::new();
        for _ in 0..3000 {
            let (sorter, hint) = (&mut sorters[rng.usize(..workers)], rng.u64(..40));
            let shared = vec![hint as u8; hint as usize * 3];
            let own = vec![rng.u8(..); if rng.u16(..500) == 0 { 70_000 } else { rng.usize(..400) }];
            let rank = Rank { partition: rng.u32(..partitions as u32), major: hint % 7, minor: rng.i64(-20..20) };
            let id = sorter.recall(hint).unwrap_or_else(|| sorter.share(Some(hint), &shared));
            sorter.push(rank, id, &own);
            sorter.make_room().unwrap();
            expected.push((rank, shared, own));
        }
        let runs = sorters.iter().map(Sorter::runs_on_disk).sum();
        assert_eq!(runs == 0, seed % 4 == 3, "seed {seed}");
        sorters.iter_mut().for_each(|sorter| sorter.finish(runs).unwrap());
        assert_eq!(folder.path().read_dir().unwrap().count(), 0, "spill files have no name");

        let (sorted, mut merged) = (Sorted::new(plan, sorters), Vec::new());
        for partition in 0..partitions {
            let keep = |rank, record: Record<'_>| {
                merged.push((rank, record.shared.to_vec(), record.own.to_vec()));
                Ok(())
            };
            sorted.merge(partition, keep).unwrap();
        }
        expected.sort();
        assert!(merged == expected, "seed {seed}");
    }
}
