//! The small readers of headers, on packets that are written out from the RFCs.

use super::icmp::{self, Problem};
use super::{Captured, checksum, ethernet, flow_hash, ipv4, ipv6};
use crate::testing::unhex;

const IPV4_ENDS: [&str; 2] = ["c6120001", "c6130002"];
const IPV6_ENDS: [&str; 2] =
    ["20010db8000000000000000000000001", "20010db8000000000000000000000002"];

/// `fragment` is the word with the flags and the offset.
fn udp_in_ipv4(ends: [&str; 2], fragment: &str, options: &str, message: &[u8]) -> Vec<u8> {
    let [source, destination] = ends;
    let mut packet =
        unhex(&format!("4000 0000 0007 {fragment} 4011 0000 {source} {destination} {options}"));
    packet[0] |= packet.len() as u8 / 4;
    let len = packet.len() + message.len();
    ipv4::set_total_len(&mut packet, len);
    [&packet, message].concat()
}

fn in_ipv6([source, destination]: [&str; 2], first_word: &str, next: u8, rest: &str) -> Vec<u8> {
    let len = unhex(rest).len();
    unhex(&format!("{first_word} {len:04x} {next:02x} 40 {source} {destination} {rest}"))
}

fn hash(packet: &[u8]) -> u64 {
    let kind = if packet[0] >> 4 == 4 { ethernet::IPV4 } else { ethernet::IPV6 };
    flow_hash(&ethernet::frame(&[2; 12], &kind.to_be_bytes(), packet), 0)
}

#[test]
fn only_a_tag_for_vlan_0_is_a_priority_tag() {
    for (tags, is_tagged, is_priority) in [
        ("", false, true),
        ("8100 e000", true, true),
        ("88a8 0000 8100 2000", true, true),
        ("9100 0000", true, false),
        ("8100 e001", true, false),
        ("8100 0100", true, false),
        ("88a8 0000 8100 0005", true, false),
    ] {
        let frame = unhex(&format!("020000000002 020000000001 {tags} 0800"));
        assert_eq!(ethernet::is_tagged(&frame), is_tagged, "{tags}");
        assert_eq!(ethernet::has_only_priority_tags(&frame, frame.len()), is_priority, "{tags}");
    }
}

#[test]
fn a_fragment_is_cut_again_and_only_its_first_piece_keeps_the_uncopied_options() {
    // Record route is not copied, and router alert is.
    let options = "01 07 07 04 00000000 94040000";
    let data: Vec<u8> = (0..40).collect();
    let mut pieces = Vec::new();
    ipv4::fragment(&udp_in_ipv4(IPV4_ENDS, "2010", options, &data), 50, |header, data| {
        pieces.push([header, data].concat());
    });
    let later_options = "01010101 01010101 94040000";
    let expected = [
        udp_in_ipv4(IPV4_ENDS, "2010", options, &data[..16]),
        udp_in_ipv4(IPV4_ENDS, "2012", later_options, &data[16..32]),
        udp_in_ipv4(IPV4_ENDS, "2014", later_options, &data[32..]),
    ];
    assert_eq!(pieces, expected);
}

#[test]
fn a_source_route_is_found_among_well_formed_options() {
    for (options, expected) in [
        ("", false),
        ("01 83 07 04 c6120009", true),
        ("94040000 01 89 07 04 c6120009", true),
        ("00 83 07 04 c6120009", false),
        ("01 83 08 04 c6120009", false),
    ] {
        let packet = udp_in_ipv4(IPV4_ENDS, "0000", options, &[0; 8]);
        assert_eq!(ipv4::has_source_route(&packet), expected, "{options}");
    }
}

#[test]
fn an_offloaded_header_may_lack_its_checksum_or_its_length_and_nothing_else() {
    for (start, sum, is_sound) in [
        ("4500 001c", Some("0000"), true),
        ("4500 0000", Some("0000"), true),
        ("4500 0000", None, true),
        ("4500 0000", Some("0001"), false),
        ("4500 001d", Some("0000"), false),
        ("4500 0013", Some("0000"), false),
        ("4400 001c", Some("0000"), false),
        ("5500 001c", Some("0000"), false),
    ] {
        let mut packet = udp_in_ipv4(IPV4_ENDS, "0000", "", &[0; 8]);
        packet[..4].copy_from_slice(&unhex(start));
        ipv4::fill_checksum(&mut packet[..ipv4::HEADER]);
        assert_eq!(checksum::sum(&packet[..ipv4::HEADER]), 0xffff);
        sum.into_iter().for_each(|sum| packet[10..12].copy_from_slice(&unhex(sum)));
        let result = ipv4::validate_offloaded(Captured::whole(&packet));
        assert_eq!(result, is_sound.then_some((ipv4::HEADER, Ok(0xc613_0002))), "{start} {sum:?}");
    }
}

#[test]
fn an_icmpv6_message_is_recognised_behind_extension_headers_and_in_a_first_fragment() {
    let options = format!("3a 02 {}", "00".repeat(22));
    for (next, rest, deserves_error, is_discovery) in [
        (58, "8000 0000", true, false),
        (58, "0100 0000", false, false),
        (58, "8700 0000", true, true),
        (17, "8700 0000", true, false),
        (60, &format!("{options} 0100 0000"), false, false),
        (60, &format!("{options} 8000 0000"), true, false),
        (44, "3a00 0001 00000007 0100 0000", false, false),
        (44, "3a00 0008 00000007 0100 0000", true, false),
    ] {
        let packet = in_ipv6(IPV6_ENDS, "60000000", next, rest);
        assert_eq!(icmp::deserves_error(&packet), deserves_error, "{next} {rest}");
        assert_eq!(ipv6::is_neighbour_discovery(&packet), is_discovery, "{next} {rest}");
    }
}

#[test]
fn the_flow_label_counts_only_where_there_are_no_ports() {
    let of = |first_word, next| hash(&in_ipv6(IPV6_ENDS, first_word, next, "0001 0002 0008 0000"));
    const ESP: u8 = 50;
    assert_eq!(of("60000001", super::UDP), of("60000002", super::UDP));
    assert_ne!(of("60000001", ESP), of("60000002", ESP));
    assert_eq!(of("60000001", ESP), of("6ff00001", ESP), "the traffic class does not count");
}

#[test]
fn an_icmp_error_hashes_as_the_answer_to_the_packet_that_it_quotes() {
    let (there, back) = ("0400 0035 0008 0000", "0035 0400 0008 0000");
    let reversed = |[source, destination]: [&'static str; 2]| [destination, source];
    for (router, packet, answer) in [
        (
            "198.18.9.9",
            udp_in_ipv4(IPV4_ENDS, "0000", "", &unhex(there)),
            udp_in_ipv4(reversed(IPV4_ENDS), "0000", "", &unhex(back)),
        ),
        (
            "2001:db8::9",
            in_ipv6(IPV6_ENDS, "60000000", super::UDP, there),
            in_ipv6(reversed(IPV6_ENDS), "60000000", super::UDP, back),
        ),
    ] {
        let error = icmp::error(Problem::TimeExceeded, router.parse().unwrap(), &packet);
        assert_eq!(hash(&error), hash(&answer), "{router}");
        assert_ne!(hash(&error), hash(&packet), "{router}");
    }
}
