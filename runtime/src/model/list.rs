//! A whole list as one value: for each row, a line with its key and size, then its bytes and a newline.

use bytes::Bytes;

use super::{Key, Value};

pub fn encode_list(rows: &[(Key, Value)]) -> Vec<u8> {
    let mut list = Vec::new();
    for (key, value) in rows {
        list.extend(format!("{key} {}\n", value.bytes.len()).as_bytes());
        list.extend(&value.bytes);
        list.push(b'\n');
    }
    list
}

pub fn decode_list(list: &Bytes) -> Option<Vec<(Key, Bytes)>> {
    let (mut rows, mut rest) = (Vec::new(), &list[..]);
    while !rest.is_empty() {
        let (line, after) = rest.split_at(rest.iter().position(|&byte| byte == b'\n')? + 1);
        let (key, size) = str::from_utf8(line).ok()?.split_once(' ')?;
        let (bytes, after) = after.split_at_checked(size.trim_end().parse().ok()?)?;
        rows.push((Key::from_encoded(key), list.slice_ref(bytes)));
        rest = after.strip_prefix(b"\n")?;
    }
    Some(rows)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_list_comes_back_whole_or_not_at_all() {
        let rows = [
            (Key::from_encoded(""), Value::new(b"a\nb")),
            (Key::from_encoded("3:x"), Value::new(b"")),
        ];
        let list = Bytes::from(encode_list(&rows));
        assert_eq!(list, " 3\na\nb\n3:x 0\n\n");
        assert_eq!(decode_list(&list).unwrap(), rows.map(|(key, value)| (key, value.bytes)));
        assert_eq!(decode_list(&list.slice(..5)), None);
    }
}
