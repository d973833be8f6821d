//! Starting DPDK, with arguments that follow from the ports.

use std::fs::File;
use std::sync::{Mutex, PoisonError};

use itertools::Itertools;

use super::card;
use super::spec::{DpdkOptions, DpdkSpec};
use crate::cpu::{allowed_cores, spawn};
use crate::error::{Result, fail};
use crate::port::rte::{Eal, driver_folder};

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

struct Started {
    eal: Result<Eal>,
    has_cards: bool,
    /// Those of the cards that DPDK has probed at its start, and that are not ports yet.
    claims: Vec<(String, File)>,
}

impl DpdkOptions {
    fn has_any(&self, options: &[&str]) -> bool {
        self.arguments.iter().any(|word| options.iter().any(|option| word.starts_with(option)))
    }

    fn has_cards(&self) -> bool {
        !self.cards.is_empty() || self.has_any(&CARD_OPTIONS)
    }

    fn has_huge_pages(&self) -> bool {
        (self.has_cards() || self.has_any(&HUGE_PAGE_OPTIONS)) && !self.has_any(&["--no-huge"])
    }

    /// `has_driver` tells whether DPDK will load a library whose file name starts so.
    fn all_arguments(&self, has_driver: impl Fn(&str) -> bool) -> Vec<String> {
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

    /// What fails here can be mended and tried again, while DPDK itself can be started only once.
    fn start(&self) -> Result<Started> {
        self.cards.iter().try_for_each(|card| card::check(card.name()))?;
        let claim = |card: &DpdkSpec| Ok((card.name().to_owned(), card::claim(card.name())?));
        let claims = self.cards.iter().map(claim).collect::<Result<_>>()?;
        if self.has_huge_pages() {
            card::check_huge_pages()?;
        }
        let files = std::fs::read_dir(driver_folder()).into_iter().flatten().flatten();
        let drivers: Vec<_> =
            files.filter_map(|file| file.file_name().into_string().ok()).collect();
        let arguments =
            self.all_arguments(|name| drivers.iter().any(|file| file.starts_with(name)));
        let shows_log = self.has_any(&["--log-level"]);
        let eal = spawn("dpdk", move || Eal::start(&arguments, shows_log))?.join();
        Ok(Started { eal, has_cards: self.has_cards(), claims })
    }
}

/// Starts DPDK if need be, so that it can probe this device. A card comes with its claim.
pub(super) fn prepare(spec: &DpdkSpec, options: &DpdkOptions) -> Result<(Eal, Option<File>)> {
    static STARTED: Mutex<Option<Started>> = Mutex::new(None);
    let mut started = STARTED.lock().unwrap_or_else(PoisonError::into_inner);
    let started = match &mut *started {
        Some(started) => started,
        None => {
            let mut options = options.clone();
            options
                .cards
                .extend((spec.is_card() && !options.cards.contains(spec)).then(|| spec.clone()));
            started.insert(options.start()?)
        }
    };
    let (eal, address) = (started.eal.clone()?, spec.name());
    if !spec.is_card() {
        return Ok((eal, None));
    }
    card::check(address)?;
    if !started.has_cards {
        fail!(
            "DPDK has started for virtual devices alone; start the router again with this card \
             among its ports, or with --dpdk-args '--allow {address}'"
        );
    }
    let held = started.claims.extract_if(.., |(card, _)| card == address).next();
    Ok((eal, Some(held.map_or_else(|| card::claim(address), |(_, claim)| Ok(claim))?)))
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
