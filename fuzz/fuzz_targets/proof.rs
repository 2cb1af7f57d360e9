#![no_main]

fairledger_fuzz::target!(PROOF);
