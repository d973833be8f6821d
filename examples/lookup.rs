//! Uses fibline as a longest-prefix table alone: `cargo run --example lookup`

use std::net::Ipv4Addr;

use fibline::{Engine, Fib, Routes};

fn main() -> Result<(), fibline::Error> {
    let mut routes = Routes::new();
    routes.insert("198.18.0.0/15".parse()?, "benchmarks".parse()?)?;
    routes.insert("198.18.7.0/24".parse()?, "rack7".parse()?)?;
    let fib = Fib::new(&routes, Engine::Native)?;

    let addresses = [[198, 18, 7, 9], [198, 19, 0, 1], [192, 0, 2, 1]].map(Ipv4Addr::from);
    let mut answers = [None; 3];
    fib.lookup_ipv4(&addresses, &mut answers);
    for (address, answer) in addresses.iter().zip(answers) {
        match answer.and_then(|hop| routes.next_hop(hop)) {
            Some(owner) => println!("{address} is in {owner}"),
            None => println!("{address} is unknown"),
        }
    }
    Ok(())
}
