use tidecache::memoize;

mod users {
    #[super::memoize]
    fn private() {}
}

fn outside() {
    users::private_cache();
}

fn main() {}
