//! Seeded runs of snapshots, held against a plain model of the rules.

use super::*;
use crate::support::cluster::Cluster;
use crate::support::job::gzip;

const COLUMNS: [&str; 6] = ["k1", "k2", "a", "b", "c", "d"];
const VALUES: [&str; 7] = ["", "1", "12", "2", "x,\"y\"", "two\nlines", "ñ"];

/// Null is the empty string here.
type Row = [String; 6];

#[derive(Default)]
struct Model {
    live: BTreeMap<[String; 2], Row>,
    /// Every row appended, with its status and load.
    history: Vec<String>,
}

impl Model {
    /// `rows` are null outside `columns`.
    fn load(&mut self, rows: &[Row], columns: &[usize], seq: usize) -> [u64; 7] {
        let usable: Vec<_> = rows.iter().filter(|row| row[..2] != ["", ""]).collect();
        let last: BTreeMap<_, _> = usable.iter().map(|row| ([row[0].clone(), row[1].clone()], *row)).collect();
        let mut counts = [rows.len(), 0, 0, 0, 0, usable.len() - last.len(), rows.len() - usable.len()];
        let mut note = |class: usize, row: &Row| {
            counts[class] += 1;
            self.history
                .extend((class < 4).then(|| format!("{},{},{seq}", row.join(","), COUNTS[class].to_lowercase())));
        };
        self.live.extract_if(.., |key, _| !last.contains_key(key)).for_each(|(_, row)| note(3, &row));
        for (key, row) in last {
            match self.live.get(&key) {
                Some(old) if columns.iter().all(|column| old[*column] == row[*column]) => note(4, row),
                old => {
                    note(if old.is_some() { 2 } else { 1 }, row);
                    self.live.insert(key, row.clone());
                }
            }
        }
        counts.map(|count| count as u64)
    }
}

fn sorted(mut lines: Vec<String>) -> Vec<String> {
    lines.sort();
    lines
}

fn csv_of(rows: &[Row], columns: &[usize]) -> Vec<u8> {
    let mut out = csv::Writer::from_writer(Vec::new());
    out.write_record(columns.iter().map(|column| COLUMNS[*column])).unwrap();
    rows.iter().for_each(|row| out.write_record(columns.iter().map(|column| &row[*column])).unwrap());
    out.into_inner().unwrap()
}

#[test]
fn after_any_snapshots_current_is_the_last_and_the_counts_add_up() {
    let (cluster, _executors) = Cluster::of_two(Sandbox::new);
    for seed in 0..6 {
        let (sandbox, mut rng, mut model) = (Sandbox::new(), fastrand::Rng::with_seed(seed), Model::default());
        let (mut snapshot, mut columns, mut figures) = (Vec::<Row>::new(), vec![0, 1, 2, 3], Vec::new());
        for day in 1..=8 {
            if rng.u8(..3) == 0 {
                columns = (0..6).filter(|column| *column < 2 || rng.bool()).collect();
                rng.shuffle(&mut columns);
            }
            snapshot.retain(|_| rng.u8(..5) > 0);
            snapshot.extend((0..8).map(|_| std::array::from_fn(|_| rng.choice(VALUES).unwrap().to_owned())));
            for row in &mut snapshot {
                row[rng.usize(2..6)].push_str(if rng.u8(..4) == 0 { "1" } else { "" });
                (0..6).filter(|column| !columns.contains(column)).for_each(|column| row[column].clear());
            }
            // A line of nothing but separators is no row.
            snapshot.retain(|row| row.iter().any(|cell| !cell.is_empty()));
            rng.shuffle(&mut snapshot);
            for (part, rows) in snapshot.chunks(rng.usize(4..30)).enumerate() {
                let bytes = if part == 1 { gzip(csv_of(rows, &columns)) } else { csv_of(rows, &columns) };
                sandbox.write(&format!("in/2024010{day}/2024010{day}-{part:03}.csv"), bytes);
            }
            let more = format!(
                "-Dmode=delta -Dkeys=k2,k1 -Dparallelism={} -Dmax_files=2 -Dmax_delete_percent=100",
                rng.u8(1..4)
            );
            // Either kind of run goes on from the index of the other.
            let more = if seed >= 4 && day % 3 > 0 { format!("{more} -Dcluster={}", cluster.url()) } else { more };
            load(&sandbox, &format!("in/2024010{day}"), &more).succeeds();
            figures.push(model.load(&snapshot, &columns, day));
            assert_eq!(counts(&sandbox), figures[day - 1], "seed {seed}, day {day}");
            let live = sorted(model.live.values().map(|row| row.join(",")).collect());
            assert_eq!(sorted(pick(&rows(&sandbox, "current t"), &COLUMNS.join(","))), live, "seed {seed}, day {day}");
        }
        let history = pick(&rows(&sandbox, "history t"), &(COLUMNS.join(",") + ",transaction_status,load_seq"));
        assert_eq!(sorted(history), sorted(model.history), "seed {seed}");
        assert!(rows(&sandbox, "loads t").iter().map(counts_in).eq(figures), "seed {seed}");
    }
}

#[test]
fn a_load_beyond_its_memory_spills_and_gives_the_same_rows() {
    load_beyond_memory("");
}

#[test]
fn files_that_are_joined_from_the_work_of_executors_hold_the_same_rows() {
    let (cluster, _executors) = Cluster::of_two(Sandbox::new);
    load_beyond_memory(&format!("-Dcluster={}", cluster.url()));
}

fn load_beyond_memory(more: &str) {
    const ROWS: u64 = 120_000;
    let sandbox = Sandbox::new();
    for day in [0, 1] {
        let line =
            |id: u64| format!("{id},\"some text, and\na second line\",{}\n", day * u64::from(id.is_multiple_of(50)));
        let text: String = (day * 1000..ROWS + day * 1000).map(line).collect();
        sandbox.write(&format!("in/{}.csv", DAYS[day as usize]), format!("id,text,v\n{text}"));
    }
    load(&sandbox, "in", &format!("-Dmode=delta -Dkeys=id -Dmemory.limit.mb=8 -Dmax_files=3 {more}")).succeeds();
    assert!(sandbox.json("s.json")["spilled_bytes"].as_u64().unwrap() > 0);
    assert_eq!(counts_in(&rows(&sandbox, "loads t")[1]), [ROWS, 1000, 2380, 1000, ROWS - 3380, 0, 0]);
    assert!(files(sandbox.path("t/year=2024/month=1/day=1")).len() <= 3);
    let query = "SELECT transaction_status AS s, min(CAST(id AS INT)) AS least, max(CAST(id AS INT)) AS most, \
                 count(DISTINCT hash_id) AS n FROM t WHERE load_seq = 2 GROUP BY 1 ORDER BY 1";
    let changes = pick(&others(&sandbox, None, &["read_delta", "t", query]), "s,least,most,n");
    assert_eq!(changes, ["delete,0,999,1000", "insert,120000,120999,1000", "update,1000,119950,2380"]);
    let current = table(&sandbox, "current t -Dmemory.limit.mb=8");
    assert_eq!((current.lines().count() as u64, current.matches("\",1\n").count()), (1 + 2 * ROWS, 2400));
}
