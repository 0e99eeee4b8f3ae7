//! Key parts that have many spellings and one meaning.

mod date;
mod decimal;
mod list;
mod uuid;

pub use date::Date;
pub use decimal::Decimal;
pub use list::List;
pub use uuid::Uuid;

/// Makes a part of a type whose `FromStr` and `Display` no release will change.
macro_rules! text_part {
    ($type:ty) => {
        impl crate::Scalar for $type {
            const SPELLING: crate::part::Spelling = crate::part::Spelling::Fixed;

            fn kind() -> crate::spec::PartKind {
                crate::spec::PartKind::Text
            }

            fn to_text(&self) -> String {
                self.to_string()
            }

            fn from_text(text: &str) -> Result<Self, String> {
                text.parse()
            }
        }
    };
}

text_part!(Date);
text_part!(Decimal);
text_part!(Uuid);

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Scalar;

    #[track_caller]
    fn check<T: Scalar>(canonical: &str, same: &[&str], refused: &[&str]) {
        for text in [canonical].iter().chain(same) {
            assert_eq!(T::from_text(text).map(|part| part.to_text()).as_deref(), Ok(canonical));
        }
        refused.iter().for_each(|text| assert!(T::from_text(text).is_err(), "{text}"));
    }

    #[test]
    fn each_spelling_of_a_part_comes_to_one() {
        check::<Uuid>(
            "67e55044-10b1-426f-9247-bb680e5fe0c8",
            &[
                "67E5504410B1426F9247BB680E5FE0C8",
                "{67E55044-10B1-426F-9247-BB680E5FE0C8}",
                "urn:uuid:67e55044-10b1-426f-9247-bb680e5fe0c8",
            ],
            &[
                "junk",
                "",
                "+7e5504410b1426f9247bb680e5fe0c8",
                "67e5504-410b1-426f-9247-bb680e5fe0c8",
            ],
        );
        check::<Date>(
            "2024-02-29",
            &["2024-2-29", "20240229"],
            &["2023-02-29", "2024-13-01", "24-02-29", "2024-02-00", "2024-+2-01"],
        );
        check::<Decimal>(
            "-1.5",
            &["-01.500", "-15e-1", "-0.15E+1"],
            &["", ".", "1,5", "NaN", "--1", "1e999"],
        );
        check::<Decimal>("0", &["-0.0", "+.0", "0e5"], &[]);
        check::<Decimal>("1200", &["1.2e3", "1200."], &[]);
        check::<List<i64>>("3,1,2", &["03, 1,+2", "[3, 1, 2]"], &["1,,2", "a"]);
        check::<List<String>>("a\\,b, c,\\\\", &["[\"a,b\", \" c\", \"\\\\\"]"], &["a\\", "a,,b"]);
        check::<List<String>>("\\[1]", &["[\"[1]\"]"], &[]);
        check::<List<String>>("", &["[]"], &[]);
    }

    #[test]
    fn a_decimal_is_rounded_by_its_digits() {
        for (text, places, rounded) in [
            ("52.5249", 2, "52.52"),
            ("1.005", 2, "1.01"),
            ("-9.996", 2, "-10"),
            ("-0.004", 2, "0"),
            ("7", 3, "7"),
        ] {
            assert_eq!(text.parse::<Decimal>().unwrap().round(places).to_string(), rounded);
        }
    }
}
