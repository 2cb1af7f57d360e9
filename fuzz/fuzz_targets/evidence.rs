#![no_main]

fairledger_fuzz::target!(EVIDENCE);
