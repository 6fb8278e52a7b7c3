//! Two replicas of a service share one load, and then one invalidation.
//!
//! ```text
//! cargo run -p tidecache-redis --example two_replicas -- redis://127.0.0.1:6379
//! ```

use std::sync::Mutex;
use std::time::Duration;

use tidecache::Cache;
use tidecache_redis::{Error, SharedCache};

/// Stands in for a database with one row.
static NAME: Mutex<&str> = Mutex::new("Ada Byron");

async fn query_name(replica: &str) -> String {
    println!("  {replica} queries the database");
    tokio::time::sleep(Duration::from_millis(100)).await;
    NAME.lock().unwrap().to_string()
}

/// What each process of the service does when it starts.
async fn start_replica(url: &str) -> Result<SharedCache<u64, String>, Error> {
    SharedCache::builder(Cache::new(10_000), url, "example-names")
        .second_tier(Duration::from_secs(60))
        .connect()
        .await
}

#[tokio::main]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let url = std::env::args().nth(1).ok_or("give the server's URL, such as redis://127.0.0.1")?;
    let (east, west) = (start_replica(&url).await?, start_replica(&url).await?);
    // Forget what an earlier run left.
    east.invalidate_all().await?;
    west.catch_up().await?;

    println!("Both ask for a cold key:");
    let names =
        tokio::join!(east.get_with(7, query_name("east")), west.get_with(7, query_name("west")));
    println!("  they get {names:?}");

    println!("East changes the row and invalidates it:");
    *NAME.lock().unwrap() = "Ada Lovelace";
    east.invalidate(&7).await?;
    // A service need not wait for the message. This makes the output certain.
    west.catch_up().await?;
    println!("  west gets {:?}", west.get_with(7, query_name("west")).await);
    println!("  east gets {:?}", east.get_with(7, query_name("east")).await);
    Ok(())
}
