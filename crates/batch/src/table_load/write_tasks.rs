//! Divides the rows to be written among tasks, so that row groups are neither tiny nor too large for memory.

use super::tasks::TaskRunner;

/// The most bytes that a task writes, since it encodes them in memory.
const MAX_TASK_BYTES: u64 = 32 << 20;

/// A task is not ended for the sake of parallelism before it has this cost.
const MIN_TASK_COST: u64 = 8 << 20;

/// Rows that are read together.
pub(super) struct RowRange {
    pub(super) number: u64,
    pub(super) rows: u64,
    /// The size of the rows.
    pub(super) bytes: u64,
    /// The bytes that must be read to find the rows.
    pub(super) cost: u64,
}

/// The work of one task.
#[derive(Debug, Default, PartialEq, Eq)]
pub(super) struct WriteTask {
    pub(super) units: Vec<u64>,
    pub(super) rows: u64,
}

/// Keeps the order of `units`, and leaves out those without rows.
pub(super) fn cut(runner: &TaskRunner, units: impl Iterator<Item = RowRange>) -> Vec<WriteTask> {
    let units: Vec<_> = units.filter(|unit| unit.rows > 0).collect();
    let all: u64 = units.iter().map(|unit| unit.cost).sum();
    let share = all.div_ceil(2 * runner.budget.workers as u64).max(MIN_TASK_COST);
    let max_bytes = MAX_TASK_BYTES.min(runner.worker_memory() as u64 / 4);
    let mut write_tasks = Vec::new();
    let mut open = WriteTask::default();
    let mut bytes = 0;
    let mut cost = 0;
    for unit in units {
        if open.rows > 0 && (bytes + unit.bytes > max_bytes || cost >= share) {
            write_tasks.push(std::mem::take(&mut open));
            bytes = 0;
            cost = 0;
        }
        open.units.push(unit.number);
        open.rows += unit.rows;
        bytes += unit.bytes;
        cost += unit.cost;
    }
    if open.rows > 0 {
        write_tasks.push(open);
    }
    write_tasks
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn pieces_end_at_a_share_of_the_work_or_of_the_memory() {
        let runtime = tokio::runtime::Runtime::new().unwrap();
        let runner = TaskRunner::for_test(&runtime, 1 << 30);
        let sizes = |bytes: u64, cost: u64| {
            let units = (0..25).map(|number| RowRange { number, rows: u64::from(number != 3), bytes, cost });
            cut(&runner, units).iter().map(|task| task.rows).collect::<Vec<_>>()
        };
        assert_eq!(sizes(100, 100), [24]);
        assert_eq!(sizes(100, 4 << 20), [4; 6]);
        assert_eq!(sizes(15 << 20, 4 << 20), [2; 12]);
    }
}
