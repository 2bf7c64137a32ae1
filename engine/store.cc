#include "engine/store.h"

#include "engine/file_store.h"
#include "engine/rbd/module.h"

namespace logdisk {

std::unique_ptr<Store> open_store(const std::string& image, const OpenOptions& options) {
  return is_rbd(image) ? rbd_module().open(image, options) : open_file_store(image, options);
}

std::unique_ptr<Store> create_store(const std::string& image, uint64_t bytes, bool force) {
  return is_rbd(image) ? rbd_module().create(image, bytes, force) : create_file_store(image, bytes, force);
}

std::string store_identity(const std::string& image) {
  return is_rbd(image) ? rbd_module().identity(image) : file_identity(image);
}

}  // namespace logdisk
