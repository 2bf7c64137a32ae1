// An RBD image as a whole: making, opening, measuring and removing it. Nothing here locks it.
#pragma once

#include <rbd/librbd.h>

#include <cstdint>
#include <memory>
#include <optional>
#include <string>

#include "engine/store/rbd/pool.h"

namespace logdisk::rbd {

struct FoundImage {
  std::string id;  // Unlike the name, the id never passes to another image.
  int64_t data_pool = 0;
  bool locks_itself = false;  // It has the feature exclusive-lock, which hands the lock to whoever writes.
  bool caches = false;        // Its own settings or its pool's turn librbd's cache on.
};

class Image {
 public:
  // `pool` must outlive the object.
  Image(const Pool& pool, const FoundImage& found, bool writable);

  [[nodiscard]] rbd_image_t get() const { return handle_.get(); }
  [[nodiscard]] uint64_t size() const;
  // The total size of the image's objects, before replication. For a large image, an estimate from a sample.
  [[nodiscard]] uint64_t used_bytes() const;

 private:
  const Pool& pool_;
  const Io io_;
  std::unique_ptr<void, decltype(&rbd_close)> handle_{nullptr, rbd_close};
};

std::optional<FoundImage> find_image(const Pool& pool, const ImageName& name);

// Returns false if the image already exists.
[[nodiscard]] bool create_image(const Pool& pool, const ImageName& name, uint64_t bytes);

// Throws EBUSY if any client has it open for writing.
void remove_image(const Pool& pool, const ImageName& name);

}  // namespace logdisk::rbd
