//! The code that replaces a memoized function: the function around its old body, and an accessor
//! that owns the cache.

use proc_macro2::{Span, TokenStream};
use quote::{ToTokens, format_ident, quote};
use syn::ext::IdentExt;
use syn::{Attribute, Block, Error, Ident, ItemFn, Result, Type, parse_quote};

use crate::key::Key;
use crate::options::{Accessor, Options};
use crate::signature::{check_generics, return_type};
use crate::tokens::{local, probe, require};

pub(crate) fn memoized(options: &Options, mut function: ItemFn) -> Result<TokenStream> {
    let library = &options.library;
    let support = quote!(#library::__private);
    let returned = return_type(&function.sig)?;
    let key = Key::new(options, &mut function.sig, &support)?;
    check_generics(&function.sig)?;
    let expansion = Expansion { options, support, returned, key };

    let is_method = function.sig.receiver().is_some();
    let (name, is_associated) = match &options.accessor {
        Accessor::Named { name, .. } if name.unraw() == function.sig.ident.unraw() => {
            return Err(Error::new(name.span(), "the accessor needs a name of its own"));
        }
        Accessor::Named { name, is_associated } => (name.clone(), is_method || *is_associated),
        Accessor::Default => {
            let span = Span::call_site().located_at(function.sig.ident.span());
            (format_ident!("{}_cache", function.sig.ident, span = span), is_method)
        }
        Accessor::None => {
            let name = local("accessor");
            let accessor = expansion.accessor(&name);
            *function.block = expansion.body(&function, quote!({ #accessor #name() }));
            return Ok(function.into_token_stream());
        }
    };

    // Resolved past the arguments, one of which may have the accessor's name.
    let mut callee = name.clone();
    callee.set_span(name.span().resolved_at(Span::mixed_site()));
    let call = if is_associated { quote!(Self::#callee()) } else { quote!(#callee()) };
    *function.block = expansion.body(&function, call);

    let doc = format!(
        "The cache behind `{}`. Its key is `{}`.",
        function.sig.ident, expansion.key.description
    );
    let inherited = function.attrs.iter().filter(is_inherited).map(|attribute| &attribute.meta);
    let (visibility, accessor) = (&function.vis, expansion.accessor(&name));
    Ok(quote!(#function #[doc = #doc] #(#[#inherited])* #visibility #accessor))
}

/// Whether an attribute of the function also goes on its accessor.
fn is_inherited(attribute: &&Attribute) -> bool {
    let is_hidden = || attribute.parse_args::<Ident>().is_ok_and(|word| word == "hidden");
    attribute.path().is_ident("allow") || attribute.path().is_ident("doc") && is_hidden()
}

struct Expansion<'a> {
    options: &'a Options,
    /// The path of the run-time half.
    support: TokenStream,
    returned: Type,
    key: Key,
}

impl Expansion<'_> {
    fn ask(&self, question: &str) -> TokenStream {
        probe(&self.support, &self.returned, question)
    }

    /// Two const arguments: whether to take the value out of an `Ok`, and out of a `Some`.
    fn layers(&self) -> TokenStream {
        let (result, option) = (self.ask("IS_RESULT"), self.ask("HAS_OPTION"));
        match (self.options.given("cache_all"), self.options.given("cache_none")) {
            (Some(_), _) => quote!(false, false),
            (_, Some(_)) => quote!(#result, false),
            _ => quote!(#result, #option),
        }
    }

    /// Whether what lies inside the layers can be cached.
    fn is_value(&self) -> TokenStream {
        let (support, returned, layers) = (&self.support, &self.returned, self.layers());
        probe(support, quote!(#support::Peeled<#returned, #layers>), "IS_VALUE")
    }

    /// The const arguments of `Returned`.
    fn shape(&self) -> TokenStream {
        let (layers, is_value) = (self.layers(), self.is_value());
        quote!(#layers, #is_value)
    }

    fn as_returned(&self) -> TokenStream {
        let (support, returned, shape) = (&self.support, &self.returned, self.shape());
        quote!(<#returned as #support::Returned<#shape>>)
    }

    /// Items that fail to compile if the return type does not suit the options.
    fn checks(&self) -> TokenStream {
        let message = "what is cached needs `Clone + Send + Sync`: consider putting it in an `Arc`";
        let mut checks = require(&self.is_value(), &self.returned, message);
        if let Some(option) = self.options.given("cache_none") {
            let message =
                "`cache_none` needs a function that returns an `Option`, or a `Result` of one";
            checks.extend(require(&self.ask("HAS_OPTION"), option, message));
        }
        checks
    }

    fn accessor(&self, name: &Ident) -> TokenStream {
        let Options { library, settings, record_stats, configure, .. } = self.options;
        let (key, returned) = (&self.key.stored.ty, self.as_returned());
        let value = quote!(#returned::Value);
        let cache = quote!(#library::Cache<#key, #value>);

        let settings = settings.iter().map(|(method, value)| quote!(.#method(#value)));
        let record_stats = record_stats.then(|| quote!(.record_stats()));
        let mut builder = quote!(<#cache>::builder() #(#settings)* #record_stats);
        if let Some(configure) = configure {
            let (name, ty) = (local("configure"), quote!(#library::CacheBuilder<#key, #value>));
            builder = quote!(({ let #name: fn(#ty) -> #ty = #configure; #name(#builder) }));
        }
        let checks = self.checks();
        quote! {
            fn #name() -> &'static #cache {
                #checks
                static TIDECACHE_MEMO: ::std::sync::OnceLock<#cache> = ::std::sync::OnceLock::new();
                TIDECACHE_MEMO.get_or_init(|| #builder.build())
            }
        }
    }

    /// The old body as a closure, so that `return` and `?` end it and not the load around it.
    fn loader(&self, function: &ItemFn) -> TokenStream {
        let (returned, never) = (&self.returned, local("never"));
        let (mut loader, mut inside) = match function.sig.asyncness {
            None => (quote!(move || -> #returned), quote!()),
            // An async block's type cannot be declared, but its first `return` settles it. The
            // body's own results are then coerced to it, as they are in a function.
            Some(_) => (
                quote!(move || async move),
                quote! {
                    if let ::std::option::Option::Some(#never) =
                        ::std::option::Option::None::<#returned>
                    {
                        return #never;
                    }
                },
            ),
        };
        inside.extend(self.key.before_body.clone());
        inside.extend(function.block.stmts.iter().map(ToTokens::to_token_stream));
        function.block.brace_token.surround(&mut loader, |block| block.extend(inside));
        loader
    }

    /// The function's new body. `get_cache` is an expression for its cache.
    fn body(&self, function: &ItemFn, get_cache: TokenStream) -> Block {
        let Self { support, returned, key: Key { stored, before_lookup, .. }, .. } = self;
        let loader = self.loader(function);
        let (cache, key, value) = (local("cache"), local("key"), local("value"));
        let (parts, as_returned) = (&stored.parts, self.as_returned());
        let (shape, share) = (self.shape(), self.ask("share"));

        let arguments = quote!(#cache, #key, #share, #loader);
        let load = match function.sig.asyncness {
            Some(_) => quote!(load::<#shape, _, _, #returned, _>(#arguments).await),
            None => quote!(load_blocking::<#shape, _, _, #returned>(#arguments)),
        };
        parse_quote!({
            let #cache = #get_cache;
            let #key = {
                #before_lookup
                match #support::hit(#cache, #parts) {
                    ::std::result::Result::Ok(#value) => return #as_returned::from_value(#value),
                    ::std::result::Result::Err(#key) => #key,
                }
            };
            #support::#load
        })
    }
}
