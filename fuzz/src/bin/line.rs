#![no_main]

use tidemill_fuzz::line::LINE;

libfuzzer_sys::fuzz_target!(init: LINE.sow(), |input| (LINE.check)(input));
