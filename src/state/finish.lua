-- Counts the ad that a request of a chat (KEYS[1]) returned, or gives back the slot that it held.
local number, previous_ad, has_ad = tonumber(ARGV[1]), ARGV[2], ARGV[3] == '1'

-- Writing to a chat that has expired would leave a key that never does.
if redis.call('EXISTS', KEYS[1]) == 0 then
  return 0
end
local last_ad = tonumber(redis.call('HGET', KEYS[1], 'last_ad')) or 0
if has_ad then
  redis.call('HINCRBY', KEYS[1], 'ads', 1)
  redis.call('HSET', KEYS[1], 'last_ad', math.max(last_ad, number))
elseif last_ad == number then
  redis.call('HSET', KEYS[1], 'last_ad', previous_ad)
end
return 1
