#include "engine/store.h"

#include "engine/file_store.h"

namespace logdisk {

std::unique_ptr<Store> open_store(const std::string& image, const OpenOptions& options) {
  return open_file_store(image, options);
}

std::unique_ptr<Store> create_store(const std::string& image, uint64_t bytes, bool force) {
  return create_file_store(image, bytes, force);
}

std::string store_identity(const std::string& image) { return file_identity(image); }

}  // namespace logdisk
