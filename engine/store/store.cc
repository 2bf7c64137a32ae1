#include "engine/store/store.h"

#include <cerrno>
#include <cstdint>

#include "engine/base/error.h"
#include "engine/base/types.h"
#include "engine/format/format.h"
#include "engine/store/file_store.h"
#include "engine/store/location.h"
#include "engine/store/rbd/module.h"

namespace logdisk {

void read_with_retries(Store& store, Pba place, Block& block) {
  constexpr int kTries = 3;
  for (int tries = 1;; ++tries) {
    try {
      return store.read_block(place, block);
    } catch (const Error&) {
      if (tries == kTries) throw;
    }
  }
}

void require_readable(Store& store) {
  for (const Pba place : kSuperblockPlaces) {
    try {
      Block block;
      return store.read_block(place, block);
    } catch (const Error& error) {
      if (place == kSuperblockPlaces.back()) {
        throw Error(EIO, "the store cannot be read at all ({}); fix its device and try again", error.cause());
      }
    }
  }
}

std::unique_ptr<Store> open_store(const std::string& image, const OpenOptions& options) {
  return is_rbd(image) ? rbd_module().open(image, options) : open_file_store(image, options);
}

std::unique_ptr<Store> create_store(const std::string& image, uint64_t bytes, bool force) {
  return is_rbd(image) ? rbd_module().create(image, bytes, force) : create_file_store(image, bytes, force);
}

}  // namespace logdisk
