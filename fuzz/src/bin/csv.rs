#![no_main]

use tidemill_fuzz::csv::CSV;

libfuzzer_sys::fuzz_target!(init: CSV.sow(), |input| (CSV.check)(input));
