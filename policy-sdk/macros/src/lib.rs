//! The macros of `larder-sdk`. Use them through that crate, which documents them.

mod choice;
mod fields;
mod key;
mod targets;

use proc_macro::TokenStream;
use quote::quote;
use syn::{DeriveInput, ItemFn, parse_macro_input};

/// Makes a struct the key of a cache.
#[proc_macro_derive(Key, attributes(key))]
pub fn derive_key(input: TokenStream) -> TokenStream {
    derive(input, key::expand)
}

/// Makes a struct a composite part of a key.
#[proc_macro_derive(Parts, attributes(key))]
pub fn derive_parts(input: TokenStream) -> TokenStream {
    derive(input, fields::expand_composite)
}

/// Makes an enum without fields usable as a key part or a result.
#[proc_macro_derive(Choice, attributes(choice))]
pub fn derive_choice(input: TokenStream) -> TokenStream {
    derive(input, choice::expand)
}

/// Marks the function that builds this module's policy. It may take its settings as a parameter.
#[proc_macro_attribute]
pub fn policy(_arguments: TokenStream, function: TokenStream) -> TokenStream {
    let function = parse_macro_input!(function as ItemFn);
    let name = &function.sig.ident;
    let call = match function.sig.inputs.len() {
        0 => quote!({ ::larder_sdk::settings::expect_none(settings)?; #name() }),
        1 => quote!(#name(::larder_sdk::settings::read(settings)?)),
        _ => {
            let why = "a policy takes at most one parameter: a struct of its settings";
            return syn::Error::new_spanned(&function.sig.inputs, why).into_compile_error().into();
        }
    };
    quote! {
        #[cfg_attr(not(target_arch = "wasm32"), allow(dead_code))]
        #function

        #[cfg(target_arch = "wasm32")]
        const _: () = {
            struct Module;
            impl ::larder_sdk::guest::Module for Module {
                fn policy(settings: &str) -> ::std::result::Result<::larder_sdk::Policy, ::std::string::String> {
                    ::larder_sdk::settings::IntoPolicy::into_policy(#call)
                }
            }
            type Exports = ::larder_sdk::guest::Exports<Module>;
            ::larder_sdk::guest::bindings::export!(Exports);
            ::larder_sdk::guest::extended_bindings::export_extension!(Exports);
        };
    }
    .into()
}

fn derive(
    input: TokenStream,
    expand: fn(&DeriveInput) -> syn::Result<proc_macro2::TokenStream>,
) -> TokenStream {
    let input = parse_macro_input!(input as DeriveInput);
    expand(&input).unwrap_or_else(syn::Error::into_compile_error).into()
}
