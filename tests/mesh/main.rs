//! The product as users meet it: real processes, sockets and disks. One binary, to keep linking quick.

mod advice;
mod api;
mod bindings;
mod cli;
mod communities;
mod deployment;
mod documents;
mod durability;
mod each;
mod examples;
mod flow;
mod harness;
mod kafka;
mod life_cycle;
mod observing;
mod operating;
mod patterns;
mod people;
mod play;
mod recovery;
mod rules;
mod security;
mod traces;
mod worklets;
mod yawl;
