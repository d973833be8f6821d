//! Both roles against each other, and against a peer that breaks the protocol.

use std::collections::BTreeSet;
use std::os::fd::AsFd;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU16, Ordering};
use std::time::Duration;

use rustix::event::{PollFd, PollFlags, Timespec, epoll, poll};
use rustix::fs::{MemfdFlags, OFlags, fcntl_setfl, fstat, ftruncate, memfd_create};
use rustix::net::SocketType;
use tempfile::TempDir;

use super::connection::Connection;
use super::fault::{DisconnectReason, Fault};
use super::fuzz::{RingLayout, accept, check, exercise, held, samples};
use super::handshake::Handshake;
use super::link::PortShared;
use super::message::{AddRegion, Channel, ControlMessage};
use super::region::Region;
use super::ring::{CHAINED, DESCRIPTORS, HEAD, Ring, TAIL};
use crate::cpu::Clock;
use crate::port::{Departure, Frame, Frames, PeerEvents, Port, PortOpener, Queues, unix};
use crate::testing::{fuzz, wait_until};
use crate::wire::DropReason;

struct End {
    opener: PortOpener,
    port: Port,
}

impl End {
    fn open(folder: &TempDir, options: &str, workers: usize) -> Self {
        let spec = format!("m=memif:{}/socket{options}", folder.path().display());
        let opener = PortOpener::new(workers, false).unwrap();
        let mut port = opener.open(&spec.parse().unwrap()).unwrap();
        port.queues
            .iter_mut()
            .for_each(|queues| queues.receive.listen(crate::port::Listening::All).unwrap());
        Self { opener, port }
    }

    fn wait_for_peer(&self, wanted: bool) {
        wait_until("the peer comes or goes", || self.port.has_peer() == Some(wanted));
    }

    fn disconnects(&self, reason: DisconnectReason) -> u64 {
        self.opener.events.disconnects()[reason as usize]
    }
}

fn send(queues: &mut Queues, all: &[Vec<u8>]) -> Vec<DropReason> {
    let mut frames = Frames::default();
    let mut refusals = Vec::new();
    all.iter().for_each(|bytes| frames.push(Frame::default(), bytes));
    let departures: Vec<_> =
        (0..all.len() as u32).map(|frame| Departure { frame, port: 0 }).collect();
    queues.send.as_mut().unwrap().send(&frames, &departures, &mut refusals).unwrap();
    refusals.into_iter().map(|refusal| refusal.1).collect()
}

fn receive(queues: &mut Queues) -> Vec<Vec<u8>> {
    let mut frames = Frames::default();
    queues.receive.receive(0, &mut frames, 4096, &Clock::start()).unwrap();
    frames.iter().map(|(_, bytes)| bytes.to_vec()).collect()
}

fn pair(folder: &TempDir, workers: [usize; 2]) -> [End; 2] {
    let ends = [
        End::open(folder, ",id=7", workers[0]),
        End::open(folder, ",id=7,role=client", workers[1]),
    ];
    ends.iter().for_each(|end| end.wait_for_peer(true));
    ends
}

#[test]
fn frames_of_every_size_cross_both_ways_past_the_wrap_of_the_indices() {
    let folder = TempDir::new().unwrap();
    let mut random = fastrand::Rng::with_seed(1);
    let mut ends = pair(&folder, [1, 1]);
    for round in 0..1500 {
        let sizes = [0, 1, 31, 32, 33, 60, 64, 65, 2047, 2048, 2049, 4096, 9514, round * 40];
        let sizes = sizes.into_iter().chain([60; 80]);
        let frames: Vec<_> = sizes.map(|size| vec![random.u8(..); size]).collect();
        assert_eq!(send(&mut ends[0].port.queues[0], &frames), []);
        assert!(receive(&mut ends[1].port.queues[0]) == frames, "round {round}");
        ends.reverse();
    }
}

#[test]
fn a_payload_goes_from_ring_to_ring_and_its_slot_returns_when_the_loan_ends() {
    let folders = [(); 2].map(|()| TempDir::new().unwrap());
    let [[mut ingress, mut sender], [mut egress, mut receiver]] =
        folders.each_ref().map(|folder| pair(folder, [1, 1]));
    let sizes = [60, 64, 65, 96, 97, 128, 1514, 2048].into_iter().cycle();
    let frame = |size| (0..size).map(|n| (n * 7 + size) as u8).collect();
    let all: Vec<Vec<u8>> = sizes.take(1024).map(frame).collect();
    let sender = &mut sender.port.queues[0];
    assert_eq!(send(sender, &all), []);

    let mut frames = Frames::default();
    frames.may_borrow = true;
    ingress.port.queues[0].receive.receive(0, &mut frames, 4096, &Clock::start()).unwrap();
    assert_eq!((frames.len(), frames.size() / 64), (1024, 1024));
    assert_eq!(send(sender, &all[..1]), [DropReason::SendFailed]);
    let departures: Vec<_> = (0..1024).map(|frame| Departure { frame, port: 0 }).collect();
    let queue = egress.port.queues[0].send.as_mut().unwrap();
    queue.send(&frames, &departures, &mut Vec::new()).unwrap();
    frames.end_loans();
    assert_eq!(send(sender, &vec![vec![0; 2048]; 1024]), []);
    assert!(receive(&mut receiver.port.queues[0]) == all);
}

#[test]
fn a_peer_that_rewrites_a_frame_on_loan_changes_only_its_payload() {
    let layout = RingLayout::new();
    let connection = held(accept(&layout.script()).unwrap());
    let mut frames = Frames::default();
    frames.may_borrow = true;
    frames.begin_loan(connection.clone());
    let view = connection.receiving[0].view(&connection.regions).unwrap();
    view.receive(view.waiting(1).unwrap(), Frame::default(), &mut frames, 256).unwrap();
    let buffers = RingLayout::BUFFERS as usize;
    layout.region.bytes().write(buffers, &vec![9; RingLayout::SIZE - buffers]).unwrap();
    // The first frame is a chain with a gap, and so was copied.
    assert_eq!(frames.joined(0, &mut Vec::new()), [0; 200]);
    assert_eq!(frames.joined(1, &mut Vec::new()), [&[0; 64][..], &[9; 36]].concat());
}

#[test]
fn a_chain_without_gaps_is_lent_and_leaves_as_another_chain() {
    let layout = RingLayout::new();
    let (memory, start) = (layout.region.bytes(), RingLayout::BUFFERS);
    let frame: Vec<u8> = (0..3000).map(|n| (n % 251) as u8).collect();
    memory.write(start as usize, &frame).unwrap();
    let chain = [[CHAINED.into(), 1000, start, 0], [0, 2000, start + 1000, 0]];
    memory.write(DESCRIPTORS, bytemuck::cast_slice::<[u32; 4], u8>(&chain)).unwrap();
    let connection = held(accept(&layout.script()).unwrap());
    let mut frames = Frames::default();
    frames.may_borrow = true;
    frames.begin_loan(connection.clone());
    let view = connection.receiving[0].view(&connection.regions).unwrap();
    view.receive(2, Frame::default(), &mut frames, 256).unwrap();
    assert_eq!((frames.len(), frames.bytes(0).len()), (1, 64));
    assert_eq!(view.empty_buffer(0).flags, 0);

    let folder = TempDir::new().unwrap();
    let [mut egress, mut receiver] = pair(&folder, [1, 1]);
    let queue = egress.port.queues[0].send.as_mut().unwrap();
    queue.send(&frames, &[Departure { frame: 0, port: 0 }], &mut Vec::new()).unwrap();
    assert_eq!(receive(&mut receiver.port.queues[0]), [frame]);
}

#[test]
fn a_full_ring_refuses_whole_frames_and_recovers() {
    let folder = TempDir::new().unwrap();
    let mut ends = pair(&folder, [1, 1]);
    for _ in 0..2 {
        let [from, to] = ends.each_mut().map(|end| &mut end.port.queues[0]);
        assert_eq!(send(from, &vec![vec![1; 60]; 1022]), []);
        let refusals = send(from, &[vec![2; 9000], vec![3; 4000], vec![4; 60]]);
        assert_eq!(refusals, [DropReason::SendFailed; 2]);
        assert_eq!(receive(to)[1021..], [vec![1; 60], vec![3; 4000]]);
        assert_eq!(send(from, &[vec![2; 9000]]), []);
        assert_eq!(receive(to), [vec![2; 9000]]);
        ends.reverse();
    }
}

#[test]
fn every_worker_is_served_whatever_the_peers_number_of_queues() {
    for workers in [[3, 3], [3, 1], [2, 5]] {
        let folder = TempDir::new().unwrap();
        let mut ends = pair(&folder, workers);
        for _ in 0..2 {
            let [from, to] = ends.each_mut().map(|end| &mut end.port.queues);
            (0..).zip(from.iter_mut()).for_each(|(n, queues)| _ = send(queues, &[vec![n; 60]]));
            let arrived: Vec<_> = to.iter_mut().map(receive).collect();
            assert_eq!(arrived.concat().into_iter().collect::<BTreeSet<_>>().len(), from.len());
            assert!(workers[0] != workers[1] || arrived.iter().all(|frames| frames.len() == 1));
            ends.reverse();
        }
    }
}

#[test]
fn either_end_may_come_late_die_and_return() {
    let folder = TempDir::new().unwrap();
    for (role, other) in [("", ",role=client"), (",role=client", "")] {
        let mut end = End::open(&folder, role, 1);
        for round in 1..3 {
            assert_eq!(send(&mut end.port.queues[0], &[vec![0; 60]]), [DropReason::LinkDown]);
            let mut peer = End::open(&folder, other, 1);
            [&peer, &end].iter().for_each(|side| side.wait_for_peer(true));
            send(&mut peer.port.queues[0], &[vec![round; 60]]);
            assert_eq!(receive(&mut end.port.queues[0]), [vec![round; 60]]);
            drop(peer);
            wait_until("the end is counted", || {
                end.disconnects(DisconnectReason::PeerLeft) == u64::from(round)
            });
        }
    }
}

#[test]
fn a_sleeping_worker_is_interrupted_by_a_frame() {
    let folder = TempDir::new().unwrap();
    let [mut server, mut client] = pair(&folder, [1, 1]);
    let sleeper = &mut server.port.queues[0].receive;
    assert!(sleeper.prepare_to_sleep(0, &mut Vec::new()) < Duration::from_secs(1));
    let mut wakers = Vec::new();
    assert_eq!(sleeper.prepare_to_sleep(0, &mut wakers), Duration::MAX);
    send(&mut client.port.queues[0], &[vec![1; 60]]);
    wait_until("the interrupt comes", || is_readable(wakers[1]));
    assert!(is_readable(wakers[1]), "a second poll must see it too");
    assert_eq!(sleeper.prepare_to_sleep(0, &mut Vec::new()), Duration::ZERO);
    assert_eq!(receive(&mut server.port.queues[0]).len(), 1);

    let mut wakers = Vec::new();
    server.port.queues[0].receive.prepare_to_sleep(0, &mut wakers);
    assert!(!is_readable(wakers[1]));
    send(&mut client.port.queues[0], &[vec![2; 60]]);
    wait_until("the next interrupt comes", || is_readable(wakers[1]));
}

fn is_readable(file: impl AsFd) -> bool {
    poll(&mut [PollFd::new(&file, PollFlags::IN)], Some(&Timespec::default())) == Ok(1)
}

/// A call that blocks fails the test instead of hanging it.
fn without_blocking(test: impl FnOnce() + Send + 'static) {
    let thread = std::thread::spawn(test);
    wait_until("no call is blocked", || thread.is_finished());
    thread.join().unwrap();
}

#[test]
fn eventfds_that_block_hold_up_no_worker_and_no_later_peer() {
    without_blocking(|| {
        let folder = TempDir::new().unwrap();
        let mut server = End::open(&folder, "", 1);
        let rogue = connect(&folder, 0).unwrap();
        let [to_server, to_client] = [&rogue.sending[0], &rogue.receiving[0]];
        for ring in [to_server, to_client] {
            fcntl_setfl(&ring.interrupt, OFlags::empty()).unwrap();
        }
        rustix::io::write(&to_client.interrupt, &(u64::MAX - 1).to_ne_bytes()).unwrap();
        to_client.view(&rogue.regions).unwrap().return_slots();
        for _ in 0..20 {
            server.port.queues[0].receive.prepare_to_sleep(0, &mut Vec::new());
            assert_eq!(send(&mut server.port.queues[0], &[vec![1; 60]]), []);
            std::thread::sleep(Duration::from_millis(1));
        }
        drop(rogue);
        wait_until("the blocked write has ended", || {
            server.disconnects(DisconnectReason::PeerLeft) == 1
        });
        assert!(connect(&folder, 0).is_ok());
    });
}

#[test]
fn a_connection_is_released_but_never_by_a_worker() {
    let link = PortShared::new("m", Vec::new(), None, Arc::new(PeerEvents::new().unwrap()));
    let mut held_by_worker = None;
    link.hold(accept(&RingLayout::new().script()).unwrap(), || {
        held_by_worker = link.connection();
        Ok(())
    });
    let held_by_worker = held_by_worker.unwrap();
    std::thread::sleep(Duration::from_millis(50));
    assert_eq!(Arc::strong_count(&held_by_worker), 2);
    let connection = Arc::downgrade(&held_by_worker);
    drop(held_by_worker);
    wait_until("it is released", || connection.strong_count() == 0);
}

#[test]
fn a_server_that_never_accepts_is_given_up_on() {
    without_blocking(|| {
        let folder = TempDir::new().unwrap();
        let path = folder.path().join("socket");
        let _listener = unix::Listener::bind(&path, SocketType::SEQPACKET).unwrap();
        let refusal = (0..1000).find_map(|_| unix::connect(&path, SocketType::SEQPACKET).err());
        assert_eq!(refusal.unwrap().kind(), std::io::ErrorKind::WouldBlock);
    });
}

#[test]
fn untouched_regions_are_filled_only_after_the_handshake_and_within_a_bound() {
    const MIB: u64 = 1 << 20;
    let layout = RingLayout::new();
    // The fault, if any, and the bytes that were filled.
    let offer = |count: u16, size: u64, finishes: bool| {
        let files: Vec<_> = (0..count).map(|_| Region::create(size as usize).unwrap().1).collect();
        let added = (1..).zip(&files).map(|(index, file)| {
            (ControlMessage::AddRegion(AddRegion { index, size }).encode().into(), Some(file))
        });
        let mut script = layout.script();
        script.splice(2..2, added);
        script.truncate(script.len() - usize::from(!finishes));
        let fault = accept(&script).err().map(|fault| fault.reason);
        (fault, files.iter().map(|file| fstat(file).unwrap().st_blocks as u64 * 512).sum::<u64>())
    };
    assert_eq!(offer(10, 48 * MIB, false), (Some(DisconnectReason::PeerLeft), 0));
    assert!(matches!(offer(10, 48 * MIB, true), (None, filled) if filled <= 64 * MIB));
    assert_eq!(offer(5, 1024 * MIB, true), (Some(DisconnectReason::BadRegion), 0));
}

fn connect(folder: &TempDir, id: u32) -> Result<Connection, Fault> {
    let socket = unix::connect(&folder.path().join("socket"), SocketType::SEQPACKET).unwrap();
    Handshake::new(Arc::new(Channel(socket))).connect(id, "rogue", 1, 1)
}

#[test]
fn the_socket_is_private_and_an_unknown_or_taken_id_is_refused() {
    use std::os::unix::fs::PermissionsExt;
    let folder = TempDir::new().unwrap();
    let [server, _client] = pair(&folder, [1, 1]);
    let mode = folder.path().join("socket").metadata().unwrap().permissions().mode();
    assert_eq!(mode & 0o777, 0o600);
    assert!(connect(&folder, 8).err().unwrap().detail.contains("no port has id 8"));
    assert!(connect(&folder, 7).err().unwrap().detail.contains("has a peer already"));
    assert_eq!(server.disconnects(DisconnectReason::Refused), 2);
    assert_eq!(server.port.has_peer(), Some(true));
}

fn set_index(region: &Region, ring: &Ring, field: usize, value: u16) {
    region.words::<AtomicU16>(ring.offset as usize + field, 1).unwrap()[0]
        .store(value, Ordering::Release);
}

#[test]
fn each_bad_index_or_descriptor_disconnects_with_its_reason() {
    use DisconnectReason::{BadDescriptor, BadRingIndex};
    let folder = TempDir::new().unwrap();
    let mut server = End::open(&folder, "", 1);
    // A descriptor is flags and region, length, offset and metadata.
    for (head, descriptor, reason, ways) in [
        (1025, [0, 60, 0, 0], BadRingIndex, 0..2),
        (1, [1 << 16, 60, 0, 0], BadDescriptor, 0..2),
        (1, [0, 60, u32::MAX, 0], BadDescriptor, 0..2),
        (1, [0, u32::MAX, 0, 0], BadDescriptor, 0..1),
        (1, [1, 60, 0, 0], BadDescriptor, 0..1),
        (1, [0, 0, 0, 0], BadDescriptor, 1..2),
    ] {
        for way in ways {
            let before = server.disconnects(reason);
            let rogue = connect(&folder, 0).unwrap();
            let region = &rogue.regions[0];
            let ring = &[&rogue.sending, &rogue.receiving][way][0];
            let offset = ring.offset as usize + DESCRIPTORS;
            region.bytes().write(offset, bytemuck::bytes_of(&descriptor)).unwrap();
            set_index(region, ring, HEAD, head);
            assert_eq!(receive(&mut server.port.queues[0]), Vec::<Vec<u8>>::new());
            assert_eq!(send(&mut server.port.queues[0], &[vec![0; 60]]).len(), 1);
            assert!(rogue.wait_for_end().detail.contains("it said"));
            assert_eq!(server.disconnects(reason), before + 1, "{descriptor:?}");
        }
    }
}

#[test]
fn a_ring_without_its_cookie_is_refused() {
    let layout = RingLayout::new();
    layout.region.bytes().write(RingLayout::RINGS[1] as usize, &[0; 4]).unwrap();
    assert_eq!(accept(&layout.script()).err().unwrap().reason, DisconnectReason::BadRing);
}

#[test]
fn a_peer_that_takes_its_memory_away_loses_only_its_connection() {
    let layout = RingLayout::new();
    let mut contents = vec![0; RingLayout::SIZE];
    layout.region.bytes().read(0, &mut contents).unwrap();
    let unsealed = memfd_create("test", MemfdFlags::CLOEXEC).unwrap();
    rustix::io::write(&unsealed, &contents).unwrap();
    let mut script = layout.script();
    script[1].1 = Some(&unsealed);
    let connection = held(accept(&script).unwrap());
    assert_eq!(exercise(&connection).unwrap().len(), 5);
    ftruncate(&unsealed, 0).unwrap();
    assert!(!exercise(&connection).is_ok_and(|frames| frames.len() == 5));
    assert_eq!(connection.wait_for_end().reason, DisconnectReason::BadRegion);
}

#[test]
fn a_region_that_is_short_or_an_interrupt_that_could_block_is_refused() {
    let layout = RingLayout::new();
    let short = Region::create(100).unwrap().1;
    let pipe = std::io::pipe().unwrap().1.into();
    let epoll = epoll::create(epoll::CreateFlags::CLOEXEC).unwrap();
    assert_eq!(exercise(&held(accept(&layout.script()).unwrap())).unwrap().len(), 5);
    for (message, file, reason) in [
        (1, Some(&short), DisconnectReason::BadRegion),
        (1, Some(&pipe), DisconnectReason::BadRegion),
        (1, None, DisconnectReason::BadMessage),
        (2, Some(&pipe), DisconnectReason::BadRing),
        (2, Some(&epoll), DisconnectReason::BadRing),
    ] {
        let mut script = layout.script();
        script[message].1 = file;
        assert_eq!(accept(&script).err().unwrap().reason, reason);
    }
}

#[test]
fn damaged_messages_end_in_a_connection_or_a_reason() {
    let layout = RingLayout::new();
    let mut seen = BTreeSet::new();
    for position in 0..layout.script().len() {
        // The fields are at the start, so the rest is put back for all but a few rounds.
        let sample = layout.script()[position].0[..16].to_vec();
        let mut round = 0;
        fuzz(&[sample], 3000, |start| {
            let mut script = layout.script();
            script[position].0 = start.to_vec();
            round += 1;
            script[position].0.resize(if round % 50 == 0 { round % 200 + 1 } else { 128 }, 0);
            layout.region.bytes().write(0, &RingLayout::rings()).unwrap();
            let ended = accept(&script).and_then(|connection| exercise(&held(connection)));
            seen.insert(ended.map_or_else(|fault| fault.reason.into(), |_| "connected"));
        });
    }
    let expected = ["bad_message", "bad_region", "bad_ring", "connected", "refused"];
    assert!(expected.iter().all(|end| seen.contains(end)), "{seen:?}");
}

#[test]
fn damaged_rings_give_only_bytes_of_the_region() {
    let layout = RingLayout::new();
    let mut seen = BTreeSet::new();
    fuzz(&[RingLayout::rings()], 20_000, |rings| {
        layout.region.bytes().write(0, &RingLayout::rings()).unwrap();
        let connection = held(accept(&layout.script()).unwrap());
        seen.extend(
            layout.check_rings(&connection, rings).err().map(|fault| <&str>::from(fault.reason)),
        );
    });
    assert!(seen.into_iter().eq(["bad_descriptor", "bad_ring_index"]));
}

#[test]
fn damaged_messages_and_rings_together_end_in_frames_or_a_reason() {
    assert!(check(&samples()[0]));
    let mut connected = 0;
    fuzz(&samples(), 2000, |sample| connected += u32::from(check(sample)));
    assert!((200..1900).contains(&connected), "{connected}");
}

#[test]
fn a_peer_that_rewrites_its_rings_meanwhile_harms_only_itself() {
    let layout = RingLayout::new();
    let done = AtomicBool::new(false);
    let connection = held(accept(&layout.script()).unwrap());
    std::thread::scope(|scope| {
        scope.spawn(|| {
            let good = RingLayout::rings();
            let mut random = fastrand::Rng::with_seed(1);
            while !done.load(Ordering::Relaxed) {
                let at = RingLayout::RINGS[random.usize(..2)] as usize
                    + DESCRIPTORS
                    + 4 * random.usize(..32);
                layout.region.bytes().write(at, &random.u32(..).to_ne_bytes()).unwrap();
                layout.region.bytes().write(at, &good[at..at + 4]).unwrap();
            }
        });
        let mut faults = 0;
        wait_until("the race has been lost often", || {
            for _ in 0..10_000 {
                for ring in [&connection.receiving[0], &connection.sending[0]] {
                    let tail =
                        &layout.region.words::<AtomicU16>(ring.offset as usize + TAIL, 1).unwrap()
                            [0];
                    let head = tail.load(Ordering::Relaxed).wrapping_add(8);
                    set_index(&layout.region, ring, HEAD, head);
                }
                faults += u32::from(exercise(&connection).is_err());
            }
            faults > 1000
        });
        done.store(true, Ordering::Relaxed);
    });
}
