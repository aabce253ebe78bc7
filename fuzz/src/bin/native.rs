#![no_main]

use tidemill_fuzz::native::NATIVE;

libfuzzer_sys::fuzz_target!(init: NATIVE.sow(), |input| (NATIVE.check)(input));
