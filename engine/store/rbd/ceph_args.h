// CEPH_ARGS, read as Ceph's own commands read it. They pick out the words that choose the cluster, the configuration
// file and the user before librados sees the rest; librados itself would skip those words in silence.
#pragma once

#include <optional>
#include <string>
#include <vector>

namespace logdisk::rbd {

struct CephArgs {
  // Throws EINVAL if one of the options below lacks its value.
  static CephArgs from_environment();

  std::optional<std::string> cluster;  // --cluster
  std::optional<std::string> files;    // --conf or -c: a list, of which the first file that exists is read
  bool search_for_file = true;         // False with --no-config-file.
  std::string user = "client.admin";   // --name or -n; --id or --user for the part after the dot
  std::vector<std::string> rest;
};

}  // namespace logdisk::rbd
