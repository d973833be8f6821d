//! The arguments of DPDK's start, which follow from the ports.

use itertools::Itertools;

use super::spec::DpdkOptions;
use crate::cpu::allowed_cores;

/// Without huge pages, DPDK's heap cannot grow. Only what is used of it takes memory.
const HEAP_MEGABYTES: &str = "1024";
const CARD_OPTIONS: [&str; 2] = ["-a", "--allow"];
const HUGE_PAGE_OPTIONS: [&str; 4] =
    ["--huge-dir", "--in-memory", "--socket-mem", "--single-file-segments"];
/// Each of these drivers would take all the devices that it finds, unless it is given a list.
const EMPTY_LISTS: [(&str, &str); 3] = [
    ("librte_bus_auxiliary.so", "--allow=auxiliary:"),
    ("librte_bus_vmbus.so", "--allow=vmbus:00000000-0000-0000-0000-000000000000"),
    ("librte_net_vdev_netvsc.so", "--vdev=net_vdev_netvsc,ignore=1"),
];

impl DpdkOptions {
    pub(super) fn has_any(&self, options: &[&str]) -> bool {
        self.arguments.iter().any(|word| options.iter().any(|option| word.starts_with(option)))
    }

    pub(super) fn has_cards(&self) -> bool {
        !self.cards.is_empty() || self.has_any(&CARD_OPTIONS)
    }

    pub(super) fn has_huge_pages(&self) -> bool {
        (self.has_cards() || self.has_any(&HUGE_PAGE_OPTIONS)) && !self.has_any(&["--no-huge"])
    }

    /// `has_driver` tells whether DPDK will load a library whose file name starts so.
    pub(super) fn all_arguments(&self, has_driver: impl Fn(&str) -> bool) -> Vec<String> {
        let mut words = vec!["--no-shconf".into(), "--no-telemetry".into()];
        if !self.has_any(&["-l", "-c", "--lcores"]) {
            words.push(format!("--lcores=0@({})", allowed_cores().iter().join(",")));
        }
        match self.has_huge_pages() {
            true if self.has_any(&["--huge-dir", "--legacy-mem"]) => {}
            true => words.push("--in-memory".into()),
            false => words.extend(["--no-huge", "-m", HEAP_MEGABYTES].map(String::from)),
        }
        words.extend((!self.has_cards()).then(|| "--no-pci".into()));
        words.extend(self.cards.iter().map(|card| format!("--allow={}", card.0)));
        let lists = EMPTY_LISTS.iter().filter(|(driver, _)| has_driver(driver));
        words.extend(lists.map(|&(_, list)| list.into()));
        [words, self.arguments.clone()].concat()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_named_cards_are_probed_and_only_cards_need_huge_pages() {
        let line = |cards: &[&str], arguments: &str| {
            let cards = cards.iter().map(|card| card.parse().unwrap()).collect();
            let arguments =
                format!("-l 0 {arguments}").split_whitespace().map(Into::into).collect();
            let all =
                DpdkOptions { arguments, cards }.all_arguments(|name| name.contains("auxiliary"));
            all[2..].join(" ").replace(" --allow=auxiliary: -l 0", "")
        };
        assert_eq!(line(&[], ""), "--no-huge -m 1024 --no-pci");
        assert_eq!(line(&["03:00.0,a=1"], ""), "--in-memory --allow=0000:03:00.0,a=1");
        assert_eq!(line(&[], "-a 03:00.0"), "--in-memory -a 03:00.0");
        assert_eq!(line(&[], "--huge-dir /h"), "--no-pci --huge-dir /h");
    }
}
