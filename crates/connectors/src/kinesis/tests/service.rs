//! A stand-in for Kinesis that keeps to its documented limits, and fails when it is told to.

use std::collections::{HashMap, HashSet, VecDeque};

use base64::prelude::*;
use serde_json::{Value, json};

use crate::streams::testing::Answer;

#[derive(Default)]
pub(super) struct FakeShard {
    pub(super) parents: Vec<usize>,
    pub(super) closed: bool,
    /// The first and the last, unless it has them all.
    pub(super) hashes: Option<[u128; 2]>,
    /// Whether it keeps answering that nothing is left, although it is closed.
    pub(super) lingers: bool,
    /// The arrival time and data of each. A record's sequence number is its index.
    pub(super) records: Vec<(i64, Vec<u8>)>,
    /// Their partition keys, where those are not the `a` that the KPL gives an aggregate.
    pub(super) keys: HashMap<usize, String>,
    /// The records that retention has removed.
    pub(super) trimmed: usize,
}

#[derive(Default)]
pub(super) struct Service {
    pub(super) shards: Vec<FakeShard>,
    pub(super) retention_hours: Option<u32>,
    /// Reads from this record on are throttled.
    pub(super) throttled_from: Option<usize>,
    /// Iterators of an earlier epoch have expired.
    pub(super) epoch: usize,
    /// The errors that the next reads get.
    pub(super) faults: VecDeque<&'static str>,
    /// Records that fail once each.
    pub(super) throttled: HashSet<String>,
    /// The key and data of each record that was offered, by call.
    pub(super) puts: Vec<Vec<(String, String)>>,
}

pub(super) fn id(shard: usize) -> String {
    format!("shardId-{shard:012}")
}

fn number(text: &Value) -> usize {
    text.as_str().unwrap().trim_start_matches("shardId-").parse().unwrap()
}

impl Service {
    pub(super) fn answer(&mut self, operation: &str, input: &Value) -> Answer {
        if input["StreamName"].as_str().is_some_and(|name| name != "s") {
            return Err("ResourceNotFoundException");
        }
        match operation {
            "DescribeStreamSummary" => {
                let open = self.shards.iter().filter(|shard| !shard.closed).count();
                Ok(json!({"StreamDescriptionSummary": {
                    "StreamName": "s", "StreamARN": "arn", "StreamStatus": "ACTIVE", "StreamCreationTimestamp": 0,
                    "EnhancedMonitoring": [], "OpenShardCount": open, "RetentionPeriodHours": self.retention_hours.unwrap_or(24),
                }}))
            }
            "ListShards" => self.list(input),
            "GetShardIterator" => Ok(self.iterator(input)),
            "GetRecords" => self.read(input),
            "PutRecords" => self.put(input["Records"].as_array().unwrap()),
            _ => Err("UnknownOperationException"),
        }
    }

    /// One shard to a page.
    fn list(&self, input: &Value) -> Answer {
        let at = match (input.get("StreamName"), input.get("NextToken")) {
            (Some(_), None) => 0,
            (None, Some(token)) => number(token),
            _ => return Err("InvalidArgumentException"),
        };
        let shard = &self.shards[at];
        let [first, last] = shard.hashes.unwrap_or([0, u128::MAX]).map(|hash| hash.to_string());
        Ok(json!({
            "NextToken": (at + 1 < self.shards.len()).then(|| (at + 1).to_string()),
            "Shards": [{
                "ShardId": id(at),
                "ParentShardId": shard.parents.first().copied().map(id),
                "AdjacentParentShardId": shard.parents.get(1).copied().map(id),
                "HashKeyRange": {"StartingHashKey": first, "EndingHashKey": last},
                "SequenceNumberRange": {"StartingSequenceNumber": "0", "EndingSequenceNumber": shard.closed.then_some("99")},
            }],
        }))
    }

    fn iterator(&self, input: &Value) -> Value {
        let shard = number(&input["ShardId"]);
        let records = &self.shards[shard].records;
        let at = match input["ShardIteratorType"].as_str().unwrap() {
            "TRIM_HORIZON" => 0,
            "AFTER_SEQUENCE_NUMBER" => number(&input["StartingSequenceNumber"]) + 1,
            "AT_TIMESTAMP" => {
                records.partition_point(|it| (it.0 as f64) < 1000.0 * input["Timestamp"].as_f64().unwrap())
            }
            _ => records.len(),
        };
        json!({"ShardIterator": json!([self.epoch, shard, at]).to_string()})
    }

    /// Two records to a page.
    fn read(&mut self, input: &Value) -> Answer {
        let [epoch, index, at]: [usize; 3] = serde_json::from_str(input["ShardIterator"].as_str().unwrap()).unwrap();
        if let Some(fault) = self.faults.pop_front().or((epoch < self.epoch).then_some("ExpiredIteratorException")) {
            return Err(fault);
        }
        if self.throttled_from.is_some_and(|first| at >= first) {
            return Err("ProvisionedThroughputExceededException");
        }
        let shard = &self.shards[index];
        let at = at.max(shard.trimmed);
        let end = shard.records.len().min(at + input["Limit"].as_u64().unwrap().min(2) as usize);
        let record = |at: usize| {
            let (stamp, data) = &shard.records[at];
            let key = shard.keys.get(&at).map_or("a", String::as_str);
            json!({"SequenceNumber": at.to_string(), "PartitionKey": key, "Data": BASE64_STANDARD.encode(data),
                   "ApproximateArrivalTimestamp": stamp / 1000})
        };
        let left = end < shard.records.len();
        Ok(json!({
            "Records": Vec::from_iter((at..end).map(record)),
            "MillisBehindLatest": if left { 1000 } else { 0 },
            "NextShardIterator": (left || !shard.closed || shard.lingers).then(|| json!([epoch, index, end]).to_string()),
        }))
    }

    fn put(&mut self, records: &[Value]) -> Answer {
        let read = |record: &Value| {
            let data = BASE64_STANDARD.decode(record["Data"].as_str().unwrap()).unwrap();
            (record["PartitionKey"].as_str().unwrap().to_owned(), String::from_utf8(data).unwrap())
        };
        let records: Vec<_> = records.iter().map(read).collect();
        let sizes = || records.iter().map(|(key, data)| key.len() + data.len());
        let keys_fit = records.iter().all(|(key, _)| (1..=256).contains(&key.chars().count()));
        if records.len() > 500 || !keys_fit || sizes().any(|size| size > 1 << 20) || sizes().sum::<usize>() > 5 << 20 {
            return Err("ValidationException");
        }
        let result = |(_, data): &(String, String)| match self.throttled.remove(data.trim_end()) {
            true => json!({"ErrorCode": "ProvisionedThroughputExceededException", "ErrorMessage": "slow down"}),
            false => json!({"SequenceNumber": "1", "ShardId": id(0)}),
        };
        let results: Vec<_> = records.iter().map(result).collect();
        self.puts.push(records);
        Ok(json!({"Records": results}))
    }
}
