//! The fields of a key or composite part, and the `Parts` impl that both share.

use proc_macro2::TokenStream;
use quote::quote;
use syn::{Data, DeriveInput, Error, Expr, Ident, Type, ext::IdentExt};

#[derive(Clone, Copy, PartialEq)]
pub enum Role {
    Plain,
    Partition,
    Matchable,
}

pub struct Field {
    pub ident: Ident,
    pub ty: Type,
    pub role: Role,
    normalize: Option<Expr>,
    validate: Option<Expr>,
}

impl Field {
    pub fn all(input: &DeriveInput) -> syn::Result<Vec<Self>> {
        let Data::Struct(data) = &input.data else {
            return Err(Error::new_spanned(
                &input.ident,
                "expected a struct; an enum can derive `Choice`",
            ));
        };
        if !input.generics.params.is_empty() {
            return Err(Error::new_spanned(&input.generics, "a key cannot be generic or borrow"));
        }
        data.fields.iter().map(Self::parse).collect()
    }

    fn parse(field: &syn::Field) -> syn::Result<Self> {
        let Some(ident) = field.ident.clone() else {
            return Err(Error::new_spanned(
                field,
                "name this field: its name is the query parameter",
            ));
        };
        let mut parsed = Self {
            ident,
            ty: field.ty.clone(),
            role: Role::Plain,
            normalize: None,
            validate: None,
        };
        for attribute in field.attrs.iter().filter(|a| a.path().is_ident("key")) {
            attribute.parse_nested_meta(|option| {
                let name = option.path.require_ident()?.to_string();
                match name.as_str() {
                    "partition" | "matchable" if parsed.role != Role::Plain => {
                        return Err(option.error("a part is `partition` or `matchable`, not both"));
                    }
                    "partition" => parsed.role = Role::Partition,
                    "matchable" => parsed.role = Role::Matchable,
                    "normalize" => parsed.normalize = Some(option.value()?.parse()?),
                    "validate" => parsed.validate = Some(option.value()?.parse()?),
                    _ => {
                        return Err(option.error(
                            "expected `partition`, `matchable`, `normalize = …` or `validate = …`",
                        ));
                    }
                }
                Ok(())
            })?;
        }
        Ok(parsed)
    }

    pub fn name(&self) -> String {
        self.ident.unraw().to_string()
    }

    fn description(&self) -> TokenStream {
        let (name, ty) = (self.name(), &self.ty);
        let role = match self.role {
            Role::Plain => quote!(Plain),
            Role::Partition => quote!(Partition),
            Role::Matchable => quote!(Matchable),
        };
        let hook = self.hook();
        quote! {
            <#ty as ::larder_sdk::Parts>::describe().into_iter().map(|part| {
                part.within(#name, ::larder_sdk::spec::Role::#role) #hook
            })
        }
    }

    fn hook(&self) -> Option<TokenStream> {
        self.normalize.as_ref().or(self.validate.as_ref())?;
        let ty = &self.ty;
        let scalar = quote!(<#ty as ::larder_sdk::SinglePart>::Scalar);
        let normalize = self.normalize.iter();
        let validate = self.validate.iter();
        Some(quote! {
            .with_hook(|text| {
                let value = <#scalar as ::larder_sdk::Scalar>::from_text(text)?;
                #(let value: #scalar = (#normalize)(&value).into();)*
                #((#validate)(&value).map_err(|why| ::std::string::ToString::to_string(&why))?;)*
                ::std::result::Result::Ok(::larder_sdk::Scalar::to_text(&value))
            })
        })
    }
}

pub fn expand_composite(input: &DeriveInput) -> syn::Result<TokenStream> {
    let fields = Field::all(input)?;
    if let Some(field) = fields.iter().find(|field| field.role != Role::Plain) {
        return Err(Error::new_spanned(
            &field.ident,
            "put `partition` or `matchable` on the key's field that holds this struct",
        ));
    }
    Ok(parts_impl(&input.ident, &fields))
}

pub fn parts_impl(name: &Ident, fields: &[Field]) -> TokenStream {
    let descriptions = fields.iter().map(Field::description);
    let idents: Vec<_> = fields.iter().map(|field| &field.ident).collect();
    quote! {
        impl ::larder_sdk::Parts for #name {
            fn describe() -> ::std::vec::Vec<::larder_sdk::spec::Part> {
                ::std::iter::empty()#(.chain(#descriptions))*.collect()
            }
            fn write(&self, _texts: &mut ::std::vec::Vec<::larder_sdk::PartText>) {
                #(::larder_sdk::Parts::write(&self.#idents, _texts);)*
            }
            fn read(
                _texts: &mut dyn ::std::iter::Iterator<Item = ::larder_sdk::PartText>,
            ) -> ::std::result::Result<Self, ::std::string::String> {
                ::std::result::Result::Ok(Self { #(#idents: ::larder_sdk::Parts::read(_texts)?),* })
            }
        }
    }
}
