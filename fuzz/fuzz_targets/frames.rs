#![no_main]

fairledger_fuzz::target!(FRAMES);
