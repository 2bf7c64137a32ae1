// The Annex of a real store.
#pragma once

#include <memory>
#include <string>

#include "engine/store/annex.h"
#include "engine/store/store.h"

namespace logdisk {

// `image` is the store's name.
std::unique_ptr<Annex> make_host_annex(Store& store, const std::string& image);

}  // namespace logdisk
