//! Turns what a stage has sent into the records of the stages that read it. Both executors use it.

use systole_core::{DeadLetter, Origin, Place, Rejection, Result};

use crate::decoder::{Decoder, Records, TextContext};
use crate::graph::Stage;
use crate::output::Output;

/// One task's decoders for the edges that leave a stage.
pub(crate) struct EdgeDecoders {
    stage_name: String,
    /// Each with the number of the input that its edge leads to.
    decoders: Vec<(usize, Box<dyn Decoder>)>,
    records: Records,
}

/// A record on its way to another stage. Its origin is the stage and the key that have sent it.
pub(crate) struct EdgeRecord<'a> {
    /// The number of the edge among those of its stage.
    pub edge: usize,
    pub time: i64,
    pub own: &'a [u8],
    pub origin: Origin<'a>,
}

impl EdgeDecoders {
    pub(crate) fn new(stage: &Stage<'_>) -> Self {
        let decoders = stage.edges.iter().map(|edge| (edge.input, (edge.new_decoder)())).collect();
        Self { stage_name: origin_name(stage), decoders, records: Records::default() }
    }

    /// Gives `deliver` the records of all that has been sent to `output`. No text arrives earlier than `watermark`.
    pub(crate) fn drain(
        &mut self,
        output: &mut Output,
        watermark: i64,
        mut deliver: impl FnMut(EdgeRecord<'_>) -> Result<()>,
    ) -> Result<()> {
        for sent in std::mem::take(&mut output.sent).iter() {
            let origin = Origin { source: &self.stage_name, place: Place::Id(&String::from_utf8_lossy(sent.key)) };
            for (edge, (input, decoder)) in self.decoders.iter_mut().enumerate() {
                self.records.context = TextContext {
                    input: *input,
                    arrived: sent.time.max(watermark),
                    is_live: false,
                    is_retraction: sent.is_retraction,
                    is_from_stage: true,
                    order: Some((sent.key.to_vec(), output.sequence)),
                };
                if let Err(Rejection { reason, detail }) = self.records.decode(&mut **decoder, sent.text, None) {
                    output.dead_letter(&DeadLetter::new(reason, detail, origin, sent.text).between_stages());
                    continue;
                }
                for (time, own) in self.records.iter() {
                    output.sequence += 1;
                    deliver(EdgeRecord { edge, time, own, origin })?;
                }
                while let Some(dead_letter) = self.records.next_dead_letter(origin) {
                    output.dead_letter(&dead_letter.between_stages());
                }
            }
        }
        Ok(())
    }
}

/// The source in the origin of the records that a stage sends.
pub(crate) fn origin_name(stage: &Stage<'_>) -> String {
    format!("{}{}", DeadLetter::STAGE, stage.name)
}
