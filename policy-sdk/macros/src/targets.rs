//! The typed invalidation targets of a partitioned key.

use proc_macro2::TokenStream;
use quote::{format_ident, quote};
use syn::DeriveInput;

use crate::fields::{Field, Role};

pub fn expand(input: &DeriveInput, fields: &[Field]) -> TokenStream {
    let (key, visibility) = (&input.ident, &input.vis);
    let partition = format_ident!("{key}Partition");
    let with_role = |role| fields.iter().filter(move |field| field.role == role);

    let parameters = with_role(Role::Partition).map(parameter);
    let named = with_role(Role::Partition).map(named_parts);
    let matchers = with_role(Role::Matchable).map(|field| {
        let (method, parameter, named) = (&field.ident, parameter(field), named_parts(field));
        let doc = format!("Narrows the target to entries with this `{}`.", field.name());
        quote! {
            #[doc = #doc]
            #[must_use]
            pub fn #method(mut self, #parameter) -> Self {
                self.matching.extend(#named);
                self
            }
        }
    });
    let doc = format!("One partition of [`{key}`], or the entries in it that match.");
    quote! {
        #[doc = #doc]
        #[derive(Clone, Debug)]
        #visibility struct #partition {
            partition: ::larder_sdk::NamedParts,
            matching: ::larder_sdk::NamedParts,
        }

        impl #key {
            /// Targets every entry of one partition.
            #visibility fn partition(#(#parameters),*) -> #partition {
                #partition {
                    partition: ::std::iter::empty()#(.chain(#named))*.collect(),
                    matching: ::std::vec::Vec::new(),
                }
            }
        }

        impl #partition {
            #(#matchers)*

            /// Forces a reload, but leaves the values as stand-ins for a failure.
            pub fn soft(self) -> ::larder_sdk::Target {
                ::larder_sdk::Target::from(self).soft()
            }
        }

        impl ::std::convert::From<#partition> for ::larder_sdk::Target {
            fn from(target: #partition) -> Self {
                Self::from(::larder_sdk::Selector::Partition {
                    cache: <#key as ::larder_sdk::Key>::CACHE.into(),
                    partition: target.partition,
                    matching: target.matching,
                })
            }
        }
    }
}

fn parameter(Field { ident, ty, .. }: &Field) -> TokenStream {
    quote!(#ident: impl ::larder_sdk::IntoPart<#ty>)
}

fn named_parts(field: &Field) -> TokenStream {
    let (ident, ty, name) = (&field.ident, &field.ty, field.name());
    quote!(::larder_sdk::name_parts::<#ty>(#name, &::larder_sdk::IntoPart::into_part(#ident)))
}
