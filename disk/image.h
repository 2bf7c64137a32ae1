// What can be done to an image without opening it as a Disk: create, lock and repair it.
#pragma once

#include <cstddef>
#include <cstdint>
#include <functional>
#include <memory>
#include <optional>
#include <span>
#include <string>

#include "disk/reports.h"
#include "engine/base/progress.h"
#include "engine/base/sizes.h"
#include "engine/base/types.h"
#include "engine/store/location.h"

namespace logdisk {

class Annex;
class Store;

// Returns the new image's sizes. Throws EEXIST (unless `force`) or EBUSY rather than destroy something.
// With a `base`, a path or an NBD URI, the disk shows that, and has its size unless a larger one is asked for.
ImageSizes create_image(const std::string& name, SizeRequest request, bool force,
                        const std::optional<std::string>& base = {});

// How much data an image of these sizes holds once its tables are complete.
uint64_t expected_capacity_bytes(const ImageSizes& sizes);

// Whether a file or a disk holds an image, sound or not, going by up to kImageHeadBytes from its start.
inline constexpr uint64_t kImageHeadBytes = 256 * kKiB;
bool is_image_head(std::span<const std::byte> head);
// Whether those bytes are of a log device that an image may need.
bool is_claimed_log_head(std::span<const std::byte> head);

// An image whose store is open and locked, but has not been read yet.
class LockedImage {
 public:
  // Throws EBUSY if the image is in use, and ENOENT if it is missing.
  LockedImage(const std::string& name, const OpenOptions& options);
  // Without `annex`, nothing is kept outside the store.
  LockedImage(std::unique_ptr<Store> store, std::string name, std::shared_ptr<Annex> annex = nullptr);
  LockedImage(LockedImage&& other) noexcept;
  ~LockedImage();

  // ---- Repair. These retry failed reads, since a transient error must neither end a repair nor cause one.
  // With `accept_loss` they go on if flushed writes are lost with a log device, and otherwise throw ENOMEDIUM.

  // Like Disk::check(). Throws EUCLEAN if the image is too damaged to open.
  Findings check(const Progress& progress, bool accept_loss = false);
  // Rewrites the damaged copies of the superblock and the root.
  void repair_header();
  // Rebuilds the tables. `announce` is called before that takes effect, since afterwards nothing records the losses.
  void repair_tables(const Progress& progress, const std::function<void(const Losses&)>& announce,
                     bool accept_loss = false);

 private:
  friend class Disk;
  friend struct DiskParts;

  [[nodiscard]] const std::string& name() const { return name_; }
  Store& store() { return *store_; }
  Annex& annex() { return *annex_; }

  std::unique_ptr<Store> store_;
  std::string name_;
  std::shared_ptr<Annex> annex_;
};

}  // namespace logdisk
