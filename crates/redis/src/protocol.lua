-- The server's side of the protocol. Each call is one atomic step.
--
-- state  hash: server, epoch, clock, and the clock at the last invalidation in each bucket of tags
-- entry  hash: token, epoch, and either `since` (a lease) or `value` and its tags' generations
-- tag    string: its generation
--
-- An entry counts only while its epoch and generations match. So to invalidate is to delete one
-- key, and a key that expires or is evicted can only cost a load. Every key has a lifetime.

local state, entry = KEYS[1], KEYS[2]
local step, server, token, lifetime = ARGV[1], ARGV[2], ARGV[3], ARGV[4]
local TAG_FIELD = 'tag:'

-- A state from another server process may be a snapshot that predates some invalidations.
local function current_epoch()
  local found = redis.call('HMGET', state, 'server', 'epoch')
  return found[1] == server and found[2]
end

local function keep_for_lifetime(key)
  if redis.call('PTTL', key) < tonumber(lifetime) then
    redis.call('PEXPIRE', key, lifetime)
  end
end

-- A full server refuses a script only at its first write, so that must not be a needless DEL.
local function discard(key)
  if redis.call('EXISTS', key) == 1 then
    redis.call('DEL', key)
  end
end

-- One of 4,096: the state stays small however many tags are invalidated.
local function bucket(tag)
  return '#' .. string.sub(redis.sha1hex(tag), 1, 3)
end

-- The entry's fields, unless it is missing or invalid.
local function read_entry()
  if redis.call('TYPE', entry).ok ~= 'hash' then
    return nil
  end
  local flat, fields = redis.call('HGETALL', entry), {}
  for i = 1, #flat, 2 do
    local name, content = flat[i], flat[i + 1]
    local is_tag = string.sub(name, 1, #TAG_FIELD) == TAG_FIELD
    if is_tag and redis.call('GET', string.sub(name, #TAG_FIELD + 1)) ~= content then
      return nil
    end
    fields[name] = content
  end
  local whole = fields.token and redis.call('PTTL', entry) >= 0
  return whole and fields.epoch == current_epoch() and fields
end

-- The entry's fields, if it is the caller's lease.
local function own_lease()
  local fields = read_entry()
  return fields and fields.token == token and not fields.value and fields
end

local function grant_lease()
  if not current_epoch() then
    discard(state)
    redis.call('HSET', state, 'server', server, 'epoch', token, 'clock', 0)
  end
  local clock = redis.call('HGET', state, 'clock')
  discard(entry)
  redis.call('HSET', entry, 'token', token, 'epoch', current_epoch(), 'since', clock)
  redis.call('PEXPIRE', entry, lifetime)
  keep_for_lifetime(state)
end

local steps = {}

-- ARGV[5] is the token of a value that the caller could not decode.
function steps.claim()
  local fields = read_entry()
  if not fields or fields.token == ARGV[5] then
    grant_lease()
    return { 'granted', 0, '', '' }
  end
  local left = redis.call('PTTL', entry)
  return { fields.value and 'found' or 'taken', left, fields.token, fields.value or '' }
end

function steps.renew()
  if not own_lease() then
    return 0
  end
  redis.call('PEXPIRE', entry, lifetime)
  keep_for_lifetime(state)
  return 1
end

function steps.release()
  return own_lease() and redis.call('DEL', entry) or 0
end

-- ARGV[5] is the envelope, and KEYS[3] onward are its tags.
function steps.store()
  local lease = own_lease()
  if not lease then
    return 0
  end
  -- A load's tags are known only now, so it is only now that an invalidation of one can beat it.
  for i = 3, #KEYS do
    if tonumber(redis.call('HGET', state, bucket(KEYS[i])) or 0) > tonumber(lease.since) then
      redis.call('DEL', entry)
      return 0
    end
  end
  redis.call('HSET', entry, 'value', ARGV[5])
  redis.call('HDEL', entry, 'since')
  redis.call('PEXPIRE', entry, lifetime)
  for i = 3, #KEYS do
    redis.call('SET', KEYS[i], token, 'NX')
    redis.call('HSET', entry, TAG_FIELD .. KEYS[i], redis.call('GET', KEYS[i]))
    keep_for_lifetime(KEYS[i])
  end
  keep_for_lifetime(state)
  return 1
end

-- KEYS[2] is an entry, a tag or the state, and ARGV[5] says which. ARGV[6] is the channel and
-- ARGV[7] the message. A caller who brings a token is about to store a value, and gets the lease.
function steps.invalidate()
  -- First and unconditional, so that a full server still runs the step.
  redis.call('DEL', KEYS[2])
  if ARGV[5] == 'tag' and redis.call('EXISTS', state) == 1 then
    redis.call('HSET', state, bucket(KEYS[2]), redis.call('HINCRBY', state, 'clock', 1))
  end
  redis.call('PUBLISH', ARGV[6], ARGV[7])
  if token ~= '' then
    grant_lease()
  end
  return 1
end

return steps[step]()
