//! The lockstep driver: on each tick every stage takes one token and passes one on.
//!
//! A ring follows each stage and starts with one bubble in it, like a hardware register after
//! reset. Since every stage pops once and pushes once per tick, the pipeline always holds `depth`
//! tokens, and a token leaves exactly `depth` ticks after it came, however the threads are timed.

use std::ops::Range;
use std::sync::Arc;
use std::thread::JoinHandle;

use rtrb::{Consumer, Producer, RingBuffer};

use super::ring::{Closed, Receiver, Sender, ring};
use super::{Stages, Token};
use crate::cpu::pin_to;
use crate::error::{Error, Place, Result};

/// Consecutive stages on one thread, and the rings between them.
struct StageRun<S: Stages> {
    stages: Arc<S>,
    /// The pipeline is cut into `part_count` equal parts, and this runs `parts` of them.
    parts: Range<usize>,
    part_count: usize,
    range: Range<usize>,
    rings: Vec<Register<Token<S>>>,
}

/// What goes from one thread to the next.
enum StageMessage<S: Stages> {
    Tick(Token<S>),
    Retarget(Arc<S>),
}

struct Register<T>(Producer<T>, Consumer<T>);

impl<T: Default> Register<T> {
    fn new() -> Self {
        let (producer, consumer) = RingBuffer::new(1);
        let mut register = Self(producer, consumer);
        register.clock(T::default());
        register
    }

    /// Takes the token of the tick before, and keeps this one.
    #[inline]
    fn clock(&mut self, token: T) -> T {
        let earlier = self.1.pop().unwrap_or_default();
        let pushed = self.0.push(token);
        debug_assert!(pushed.is_ok(), "the pop made room");
        earlier
    }
}

impl<S: Stages> StageRun<S> {
    fn new(stages: Arc<S>, parts: Range<usize>, part_count: usize) -> Self {
        let mut run =
            Self { stages: stages.clone(), parts, part_count, range: 0..0, rings: Vec::new() };
        run.retarget(stages);
        run
    }

    /// Every thread keeps a stage, if only an idle one.
    fn whole_depth(&self) -> usize {
        self.stages.depth().max(self.part_count)
    }

    fn retarget(&mut self, stages: Arc<S>) {
        self.stages = stages;
        let depth = self.whole_depth();
        let first_stage = |part: usize| part * depth / self.part_count;
        self.range = first_stage(self.parts.start)..first_stage(self.parts.end);
        // The ring after the last stage is the caller's.
        self.rings.resize_with(self.range.len().saturating_sub(1), Register::new);
    }

    #[inline]
    fn tick(&mut self, mut token: Token<S>) -> Token<S> {
        let mut rings = self.rings.iter_mut();
        for stage in self.range.clone() {
            if let Some(slot) = &mut token {
                self.stages.run(stage, slot);
            }
            if let Some(ring) = rings.next() {
                token = ring.clock(token);
            }
        }
        token
    }

    fn serve(
        mut self,
        mut input: Receiver<StageMessage<S>>,
        mut output: Sender<StageMessage<S>>,
    ) -> Result<(), Closed> {
        loop {
            match input.receive()? {
                StageMessage::Tick(token) => output.send(StageMessage::Tick(self.tick(token)))?,
                StageMessage::Retarget(stages) => {
                    self.retarget(stages.clone());
                    if self.parts.end < self.part_count {
                        output.send(StageMessage::Retarget(stages))?;
                    }
                }
            }
        }
    }
}

/// What follows the calling thread's own run.
enum Rest<S: Stages> {
    Nothing(Register<Token<S>>),
    Threads { first: Sender<StageMessage<S>>, last: Receiver<StageMessage<S>> },
}

pub(crate) struct Lockstep<S: Stages> {
    /// Empty if the first stage core is another one.
    local: StageRun<S>,
    rest: Rest<S>,
    /// Declared last: dropping `rest` closes the rings, which ends the threads that this joins.
    _threads: Joined,
}

struct Joined(Vec<JoinHandle<()>>);

impl Drop for Joined {
    fn drop(&mut self) {
        for thread in self.0.drain(..) {
            // A thread that failed has closed its rings, and `tick` reports that.
            thread.join().ok();
        }
    }
}

impl<S: Stages> Lockstep<S> {
    /// Splits the stages evenly over `cores`. If the first is `caller_core`, the caller runs its share.
    pub fn start(stages: Arc<S>, cores: &[usize], caller_core: usize) -> Result<Self> {
        let depth = stages.depth();
        let cores = match cores {
            [] => &[caller_core],
            _ => &cores[..cores.len().min(depth)],
        };
        let local_runs = usize::from(cores[0] == caller_core);
        let local = StageRun::new(stages.clone(), 0..local_runs, cores.len());

        let mut threads = Joined(Vec::new());
        let rest = if local_runs == cores.len() {
            Rest::Nothing(Register::new())
        } else {
            let (first, mut last) = Self::link(local_runs > 0, cores.len());
            for (n, &core) in cores.iter().enumerate().skip(local_runs) {
                let (output, next) = Self::link(true, cores.len());
                let run = StageRun::new(stages.clone(), n..n + 1, cores.len());
                let input = std::mem::replace(&mut last, next);
                let thread =
                    std::thread::Builder::new().name(format!("stages-{n}")).spawn(move || {
                        if pin_to(core).is_ok() {
                            // It returns when a ring closes, which is how the pipeline ends.
                            run.serve(input, output).ok();
                        }
                    });
                threads.0.push(thread.at("cannot start a stage thread")?);
            }
            Rest::Threads { first, last }
        };
        Ok(Self { local, rest, _threads: threads })
    }

    /// A ring between threads, with room for every token that can be between threads at once.
    fn link(
        follows_a_stage: bool,
        runs: usize,
    ) -> (Sender<StageMessage<S>>, Receiver<StageMessage<S>>) {
        let (mut sender, receiver) = ring(runs + 1);
        if follows_a_stage {
            // The receiver is still here, so this cannot fail.
            sender.send(StageMessage::Tick(None)).ok();
        }
        (sender, receiver)
    }

    pub fn depth(&self) -> usize {
        self.local.whole_depth()
    }

    #[inline]
    pub fn tick(&mut self, token: Token<S>) -> Result<Token<S>> {
        let token = self.local.tick(token);
        match &mut self.rest {
            Rest::Nothing(register) => Ok(register.clock(token)),
            Rest::Threads { first, last } => {
                match first.send(StageMessage::Tick(token)).and_then(|()| last.receive()) {
                    Ok(StageMessage::Tick(token)) => Ok(token),
                    _ => Err(thread_failed()),
                }
            }
        }
    }

    /// The pipeline must hold only bubbles.
    pub fn retarget(&mut self, stages: Arc<S>) -> Result<()> {
        if let Rest::Threads { first, .. } = &mut self.rest {
            first.send(StageMessage::Retarget(stages.clone())).map_err(|Closed| thread_failed())?;
        }
        self.local.retarget(stages);
        Ok(())
    }
}

fn thread_failed() -> Error {
    Error::new("a stage thread could not run on its core")
}

#[cfg(test)]
mod tests {
    use std::collections::HashSet;
    use std::thread::ThreadId;

    use super::*;
    use crate::cpu::allowed_cores;

    /// Each stage signs the slot.
    struct Signing(usize);

    impl Stages for Signing {
        type Slot = (usize, Vec<(usize, ThreadId)>);

        fn depth(&self) -> usize {
            self.0
        }

        fn run(&self, stage: usize, slot: &mut Self::Slot) {
            slot.1.push((stage, std::thread::current().id()));
        }
    }

    /// Feeds bursts and bubbles, then only bubbles. Returns how many threads ran stages.
    fn check(depth: usize, cores: &[usize], caller_core: usize) -> usize {
        let mut pipeline = Lockstep::start(Arc::new(Signing(depth)), cores, caller_core).unwrap();
        let threads = feed(&mut pipeline, depth);
        pipeline.retarget(Arc::new(Signing(depth + 5))).unwrap();
        feed(&mut pipeline, depth + 5);
        threads
    }

    fn feed(pipeline: &mut Lockstep<Signing>, depth: usize) -> usize {
        let mut random = fastrand::Rng::with_seed(depth as u64);
        let fed: Vec<bool> = (0..300).map(|_| random.u8(..3) > 0).collect();
        let mut threads = HashSet::new();
        for tick in 0..fed.len() + depth + 3 {
            let token = (fed.get(tick) == Some(&true)).then(|| Box::new((tick, Vec::new())));
            let out = pipeline.tick(token).unwrap();
            let due = tick.checked_sub(depth).filter(|&t| fed.get(t) == Some(&true));
            assert_eq!(out.as_ref().map(|slot| slot.0), due, "depth {depth}");
            if let Some(slot) = out {
                assert!(slot.1.iter().map(|signature| signature.0).eq(0..depth));
                threads.extend(slot.1.iter().map(|signature| signature.1));
            }
        }
        threads.len()
    }

    #[test]
    fn a_slot_leaves_after_exactly_the_depth_on_one_thread() {
        for depth in [1, 2, 13] {
            assert_eq!(check(depth, &[], 0), 1);
        }
    }

    #[test]
    fn a_slot_leaves_after_exactly_the_depth_on_two_threads() {
        let cores = [allowed_cores()[0], *allowed_cores().last().unwrap()];
        for depth in [1, 2, 3, 13] {
            assert_eq!(check(depth, &cores, cores[0]), depth.min(2));
            assert_eq!(check(depth, &cores, usize::MAX), depth.min(2));
        }
    }

    #[test]
    fn eight_threads_on_one_core_make_progress() {
        let core = allowed_cores()[0];
        assert_eq!(check(13, &[core; 8], core), 8);
    }
}
