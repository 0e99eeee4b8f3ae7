//! `#[derive(Key)]`.

use proc_macro2::TokenStream;
use quote::quote;
use syn::{DeriveInput, Error, LitStr, Token, Type, parse::ParseStream};

use crate::fields::{self, Field, Role};
use crate::targets;

pub fn expand(input: &DeriveInput) -> syn::Result<TokenStream> {
    let Options { cache, returns: Returns { value, codec }, single_partition } =
        Options::parse(input)?;
    let fields = Field::all(input)?;
    let partitioned = is_partitioned(&fields, single_partition)?;
    let shape = if fields.iter().any(|field| field.role == Role::Matchable) {
        quote!(Matchable)
    } else if partitioned {
        quote!(Partitioned)
    } else {
        quote!(Exact)
    };
    let key = &input.ident;
    let parts = fields::parts_impl(key, &fields);
    let targets = partitioned.then(|| targets::expand(input, &fields));
    Ok(quote! {
        #parts
        #targets
        impl ::larder_sdk::Key for #key {
            const CACHE: &'static str = #cache;
            type Value = #value;
            type Codec = ::larder_sdk::codec::#codec;
            type Shape = ::larder_sdk::shape::#shape;
        }
    })
}

fn is_partitioned(fields: &[Field], single_partition: bool) -> syn::Result<bool> {
    let refuse = |field: &Field, why| Err(Error::new_spanned(&field.ident, why));
    let leading = fields.iter().take_while(|field| field.role == Role::Partition).count();
    let partitioned = single_partition || leading > 0;
    if single_partition && leading > 0 {
        return refuse(&fields[0], "a `single_partition` key has no `partition` parts");
    }
    for field in &fields[leading..] {
        if field.role == Role::Partition {
            return refuse(field, "`partition` parts come first: move this field up");
        }
        if field.role == Role::Matchable && !partitioned {
            return refuse(
                field,
                "matching works within a partition: add a `partition` part, or `single_partition` to the key",
            );
        }
    }
    Ok(partitioned)
}

struct Options {
    cache: LitStr,
    returns: Returns,
    single_partition: bool,
}

impl Options {
    fn parse(input: &DeriveInput) -> syn::Result<Self> {
        let (mut cache, mut returns, mut single_partition) = (None, None, false);
        for attribute in input.attrs.iter().filter(|a| a.path().is_ident("key")) {
            attribute.parse_nested_meta(|option| {
                match option.path.require_ident()?.to_string().as_str() {
                    "cache" => cache = Some(option.value()?.parse()?),
                    "returns" => returns = Some(Returns::parse(option.value()?)?),
                    "single_partition" => single_partition = true,
                    _ => {
                        return Err(
                            option.error("expected `cache`, `returns` or `single_partition`")
                        );
                    }
                }
                Ok(())
            })?;
        }
        match (cache, returns) {
            (Some(cache), Some(returns)) => Ok(Self { cache, returns, single_partition }),
            _ => Err(Error::new_spanned(
                &input.ident,
                "add `#[key(cache = \"name\", returns = Type)]`",
            )),
        }
    }
}

struct Returns {
    value: Type,
    codec: TokenStream,
}

impl Returns {
    fn parse(input: ParseStream) -> syn::Result<Self> {
        let is_enum = input.parse::<Option<Token![enum]>>()?.is_some();
        let value: Type = input.parse()?;
        let is = |name| matches!(&value, Type::Path(ty) if ty.path.segments.last().is_some_and(|last| last.ident == name));
        let codec = if is_enum {
            quote!(OneOf)
        } else if is("bool") {
            quote!(Boolean)
        } else if is("Bytes") {
            quote!(Raw)
        } else {
            quote!(Serde)
        };
        Ok(Self { value, codec })
    }
}
