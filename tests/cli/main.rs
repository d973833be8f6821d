//! The `fibline` command, run as its users run it.

mod commands;
mod docs;
mod lab;
mod real_data;
mod replay;
mod support;
