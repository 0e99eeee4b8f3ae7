//! Unpacking a compressed body, up to a limit.

use std::io::{self, Read};

use bytes::Bytes;

const BUFFER: usize = 4096;
const MAX_CODINGS: usize = 2;
/// As RFC 9659 has it: 8 MiB.
const MAX_ZSTD_WINDOW_LOG: u32 = 23;

/// `codings` are in the order in which they were applied. None if the body unpacks to more than `limit`.
pub fn unpack(codings: &[String], mut body: Bytes, limit: usize) -> io::Result<Option<Bytes>> {
    if codings.len() > MAX_CODINGS {
        return Err(io::Error::other("it is compressed more than twice"));
    }
    for coding in codings.iter().rev() {
        let mut bytes = Vec::new();
        decoder(coding, &body)?.take((limit as u64).saturating_add(1)).read_to_end(&mut bytes)?;
        if bytes.len() > limit {
            return Ok(None);
        }
        body = bytes.into();
    }
    Ok(Some(body))
}

fn decoder<'a>(coding: &str, packed: &'a [u8]) -> io::Result<Box<dyn Read + 'a>> {
    let has_zlib_header = matches!(packed, [first, second, ..] if first & 0xf == 8 && u16::from_be_bytes([*first, *second]).is_multiple_of(31));
    Ok(match coding {
        "gzip" | "x-gzip" => Box::new(flate2::bufread::MultiGzDecoder::new(packed)),
        "deflate" if has_zlib_header => Box::new(flate2::bufread::ZlibDecoder::new(packed)),
        // Some servers leave the header out.
        "deflate" => Box::new(flate2::bufread::DeflateDecoder::new(packed)),
        "br" => Box::new(brotli_decompressor::Decompressor::new(packed, BUFFER)),
        "zstd" => {
            let mut decoder = zstd::Decoder::with_buffer(packed)?;
            decoder.window_log_max(MAX_ZSTD_WINDOW_LOG)?;
            Box::new(decoder)
        }
        _ => {
            return Err(io::Error::other(
                "it is compressed with none of gzip, deflate, br and zstd",
            ));
        }
    })
}
