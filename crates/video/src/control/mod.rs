//! Follows the commands that reload maps and databases while a stream runs.
//!
//! No command can stop the job: one that fails is logged and counted, and the data in use stays.

mod command;
mod memory;

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::mpsc::{self, Receiver, RecvTimeoutError, TryRecvError};
use std::time::{Duration, Instant};

use command::{CommandQueue, Reload};
pub(super) use memory::Memory;
use memory::Moved;
use parking_lot::RwLock;
use systole_config::endpoint::{Endpoint, Location};
use systole_connectors::store::Store;
use systole_connectors::{Connectors, StreamOptions};
use systole_core::thread::inherit;
use systole_core::{Error, Result, Start, StreamSource};

use super::enrich::Enrichment;
use super::run::lookups;
use super::settings::{Lookups, table};

const POLL: Duration = Duration::from_millis(100);

/// How long the job's start waits for the commands that are there already.
const MAX_CATCH_UP: Duration = Duration::from_secs(2);

/// How long to wait after the source of commands has failed.
const RETRY_DELAY: Duration = Duration::from_secs(10);

/// Where commands come from.
pub(super) struct Channel<'a> {
    pub endpoint: &'a Endpoint,
    pub options: StreamOptions,
    /// Where to begin, the first time.
    pub start: Start,
}

/// Applies the commands of one channel.
pub(super) struct Commands<'a> {
    connectors: &'a Connectors,
    channel: Channel<'a>,
    configured: &'a Lookups,
    enrichment: &'a RwLock<Enrichment>,
    /// The checkpoints' folder.
    store: Arc<dyn Store>,
    memory: Memory,
}

/// A source of commands that has been started.
struct CommandSource {
    source: Box<dyn StreamSource>,
    queue: CommandQueue,
}

impl CommandSource {
    fn poll(&mut self) -> Result<()> {
        self.source.poll(POLL, &mut self.queue)
    }
}

impl<'a> Commands<'a> {
    /// Brings `enrichment` to where the commands of earlier runs left it, as `memory` says. That must have been read
    /// before the files were, or a command that another copy has applied in between would be taken for done.
    pub(crate) fn restore(
        connectors: &'a Connectors,
        channel: Channel<'a>,
        configured: &'a Lookups,
        enrichment: &'a RwLock<Enrichment>,
        (store, mut memory): (Arc<dyn Store>, Memory),
    ) -> Self {
        // Sweep only at the start. The copies of a group all save at about the same time, and a sweep then would
        // remove the unfinished files of the others.
        if let Err(error) = Memory::sweep(&*store) {
            tracing::warn!("unfinished files may be left behind: {error}");
        }
        let source = channel.endpoint.to_string();
        if memory.source != source {
            memory.source = source;
            memory.positions = None;
        }
        let moved = std::mem::take(&mut memory.moved);
        let mut commands = Self { connectors, channel, configured, enrichment, store, memory };
        for (key, moved) in moved {
            if moved.from != commands.place(&key).map(ToString::to_string) {
                continue;
            }
            match moved.to.parse().map_err(Error::failed).and_then(|file| commands.load(&key, &file)) {
                Ok(()) => tracing::info!("`{key}` is loaded from {}, as a control command asked", moved.to),
                Err(error) => tracing::warn!("{error}; `{key}` is as the settings have it, and not as a command asked"),
            }
            commands.memory.moved.insert(key, moved);
        }
        commands
    }

    /// Applies the commands that are waiting, then runs `job` and applies those that come meanwhile.
    pub(crate) fn during<T>(mut self, job: impl FnOnce() -> Result<T>) -> Result<T> {
        let mut open = self.open()?;
        let began = Instant::now();
        while !open.queue.is_caught_up() && began.elapsed() < MAX_CATCH_UP {
            open.poll()?;
        }
        self.apply(&mut open);
        std::thread::scope(|scope| {
            // Dropping the sender ends the thread, even if `job` panics.
            let (_running, ended) = mpsc::channel::<()>();
            scope.spawn(inherit(move || self.follow(open, &ended)));
            job()
        })
    }

    fn follow(&mut self, open: CommandSource, ended: &Receiver<()>) {
        let mut outcome = self.read(open, ended);
        while let (Err(error), Ok(())) = (outcome, self.connectors.context().check()) {
            tracing::warn!("`{}`: {error}; trying again in {} s", table::CONTROL.name, RETRY_DELAY.as_secs());
            if ended.recv_timeout(RETRY_DELAY) != Err(RecvTimeoutError::Timeout) {
                return;
            }
            outcome = self.open().and_then(|open| self.read(open, ended));
        }
    }

    fn read(&mut self, mut open: CommandSource, ended: &Receiver<()>) -> Result<()> {
        while ended.try_recv() == Err(TryRecvError::Empty) {
            open.poll()?;
            self.apply(&mut open);
        }
        Ok(())
    }

    fn open(&self) -> Result<CommandSource> {
        let start = |resume| {
            let source = self.connectors.stream(self.channel.endpoint, &self.channel.options)?;
            let mut open = CommandSource { source, queue: CommandQueue::default() };
            open.source.start(self.channel.start, resume, &mut open.queue).map(|()| open)
        };
        let Some(positions) = &self.memory.positions else { return start(None) };
        // If only the position is at fault, it is no reason to keep the job down.
        start(Some(positions)).or_else(|lost| {
            start(None).inspect(|_| tracing::warn!("`{}` is read afresh, after this: {lost}", table::CONTROL.name))
        })
    }

    /// Applies the queued commands from the newest back, so that a backlog loads each file once.
    fn apply(&mut self, CommandSource { source, queue }: &mut CommandSource) {
        // The first position is kept at once, or "latest" would skip what is sent while the job is down.
        if queue.commands.is_empty() && self.memory.positions.is_some() {
            return;
        }
        let mut loaded = BTreeSet::new();
        for (origin, command) in queue.commands.drain(..).rev() {
            let outcome = match command {
                Ok(None) => Ok("ignored"),
                Ok(Some(reload)) if loaded.contains(reload.key) => Ok("superseded"),
                Ok(Some(reload)) => self.reload(&reload).map(|()| {
                    loaded.insert(reload.key);
                    "applied"
                }),
                Err(fault) => Err(Error::failed(fault)),
            };
            let outcome = outcome.unwrap_or_else(|error| {
                tracing::warn!("the control command at {origin} changes nothing: {error}");
                "failed"
            });
            self.connectors.context().metrics().counter("control_commands", outcome).add(1);
        }
        let mark = source.mark();
        self.memory.positions = Some(mark.positions);
        if let Err(error) = self.memory.save(&*self.store).and_then(|()| (mark.commit)()) {
            tracing::warn!("{error}; the last control commands may be obeyed again");
        }
    }

    fn reload(&mut self, Reload { key, from }: &Reload) -> Result<()> {
        let configured = self.place(key);
        let file = from.as_ref().or(configured);
        let file = file.ok_or_else(|| Error::failed(format!("it has no `arg`, and `{key}` is not set")))?;
        self.load(key, file)?;
        tracing::info!("reloaded `{key}` from {file}");
        let moved = Moved { from: configured.map(ToString::to_string), to: file.to_string() };
        if Some(file) == configured {
            self.memory.moved.remove(*key);
        } else {
            self.memory.moved.insert((*key).to_owned(), moved);
        }
        Ok(())
    }

    /// The workers go on with the old data until the new is parsed.
    fn load(&self, key: &str, file: &Location) -> Result<()> {
        let lookup =
            lookups::named(key, file).ok_or_else(|| Error::failed(format!("`{key}` names no look-up file")))?;
        let mut next = self.enrichment.read().clone();
        lookup.load_into(self.connectors, &mut next)?;
        std::mem::swap(&mut *self.enrichment.write(), &mut next);
        Ok(())
    }

    /// Where the settings say that a file is.
    fn place(&self, key: &str) -> Option<&'a Location> {
        lookups::each(self.configured).find(|lookup| lookup.key == key).map(|lookup| lookup.file)
    }
}
