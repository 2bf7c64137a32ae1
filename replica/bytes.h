// Copying the structures of format.h to and from an object.
#pragma once

#include <algorithm>
#include <cstddef>
#include <span>
#include <vector>

#include "engine/base/error.h"
#include "replica/format.h"

namespace logdisk::replica {

using Bytes = std::vector<std::byte>;
using ByteSpan = std::span<const std::byte>;

template <class Item>
ByteSpan bytes_of(const Item& item) {
  return std::as_bytes(std::span(&item, 1));
}

inline void append(Bytes& bytes, ByteSpan more) { bytes.insert(bytes.end(), more.begin(), more.end()); }

// Takes `count` items off the front. Throws kObjectError, with only the cause, if there are too few bytes.
template <class Item>
std::vector<Item> take_items(ByteSpan& bytes, size_t count) {
  if (count > bytes.size() / sizeof(Item)) throw Error(kObjectError, "it is too short");
  std::vector<Item> items(count);
  std::ranges::copy(bytes.first(count * sizeof(Item)), std::as_writable_bytes(std::span(items)).begin());
  bytes = bytes.subspan(count * sizeof(Item));
  return items;
}

template <class Item>
Item take_item(ByteSpan& bytes) {
  return take_items<Item>(bytes, 1).front();
}

}  // namespace logdisk::replica
