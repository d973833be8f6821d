//! Frames from one thread to another, each copied behind its length into a ring of bytes.

use rtrb::{Consumer, Producer, RingBuffer};

const LENGTH_BYTES: usize = size_of::<u32>();

pub(super) fn frame_ring(bytes: usize) -> (FrameProducer, FrameConsumer) {
    let (producer, consumer) = RingBuffer::new(bytes);
    (FrameProducer(producer), FrameConsumer(consumer))
}

pub(super) struct FrameProducer(Producer<u8>);

impl FrameProducer {
    pub fn has_room(&self, len: usize) -> bool {
        self.0.slots() >= LENGTH_BYTES + len
    }

    /// Returns whether there was room.
    pub fn push(&mut self, frame: &[u8]) -> bool {
        let Ok(mut chunk) = self.0.write_chunk(LENGTH_BYTES + frame.len()) else { return false };
        let (mut front, mut back) = chunk.as_mut_slices();
        for part in [&(frame.len() as u32).to_ne_bytes(), frame] {
            let (start, rest) = part.split_at(part.len().min(front.len()));
            for (room, bytes) in [(&mut front, start), (&mut back, rest)] {
                room.split_off_mut(..bytes.len())
                    .into_iter()
                    .for_each(|to| to.copy_from_slice(bytes));
            }
        }
        chunk.commit_all();
        true
    }
}

pub(super) struct FrameConsumer(Consumer<u8>);

impl FrameConsumer {
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn pop<'a>(&mut self, buffer: &'a mut Vec<u8>) -> Option<&'a [u8]> {
        let mut len = [0; LENGTH_BYTES];
        self.0.pop_entire_slice(&mut len).ok()?;
        buffer.resize(u32::from_ne_bytes(len) as usize, 0);
        self.0.pop_entire_slice(buffer).ok().map(|()| &buffer[..])
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn frames_come_out_whole_and_in_order_wherever_the_ring_wraps() {
        let (mut producer, mut consumer) = frame_ring(101);
        let mut random = fastrand::Rng::with_seed(1);
        let mut expected = std::collections::VecDeque::new();
        for _ in 0..5000 {
            let frame: Vec<u8> = (0..random.usize(..60)).map(|_| random.u8(..)).collect();
            let has_room = producer.has_room(frame.len());
            assert_eq!(producer.push(&frame), has_room);
            match has_room {
                true => expected.push_back(frame),
                false => assert_eq!(consumer.pop(&mut Vec::new()), expected.pop_front().as_deref()),
            }
        }
    }
}
