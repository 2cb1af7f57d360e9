#![no_main]

fairledger_fuzz::target!(AGREEMENT);
