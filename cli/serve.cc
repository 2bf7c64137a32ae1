// `logdisk serve`: checks the options that nbdkit would not, then replaces this process with nbdkit.
#include <fmt/core.h>
#include <unistd.h>

#include <cctype>
#include <cerrno>
#include <charconv>
#include <csignal>
#include <cstddef>
#include <cstdint>
#include <cstdlib>
#include <filesystem>
#include <memory>
#include <string>
#include <string_view>
#include <system_error>
#include <vector>

#include "cli/commands.h"
#include "cli/endpoint.h"
#include "engine/base/error.h"

namespace logdisk {
namespace {

namespace fs = std::filesystem;
using Words = std::vector<std::string>;

// Finds the plugin: beside this program in a build tree; else where it was installed; else wherever nbdkit looks.
std::string find_plugin() {
  std::error_code ignored;
  const fs::path folder = fs::read_symlink("/proc/self/exe", ignored).parent_path();
  const fs::path installed(LOGDISK_PLUGIN_DIR);
  // The second candidate is for a plugin folder that is relative to the prefix, and the third for DESTDIR installs.
  for (const fs::path& place : {folder, folder.parent_path() / installed.relative_path(),
                                folder.parent_path().parent_path() / installed.relative_path(), installed}) {
    const fs::path plugin = place / "nbdkit-logdisk-plugin.so";
    if (plugin.is_absolute() && fs::exists(plugin, ignored)) return plugin;
  }
  return "logdisk";
}

std::string readable(const fs::path& path) {
  if (access(path.c_str(), R_OK) != 0) throw system_error(errno, fmt::format("TLS needs '{}'", path.string()));
  return fs::absolute(path);
}

void add_tls(const ServeOptions& options, Words& words) {
  if (options.tls_psk) {
    words.insert(words.end(), {"--tls=require", "--tls-psk", readable(*options.tls_psk)});
  } else if (options.tls_certificates) {
    const fs::path folder = readable(*options.tls_certificates);
    for (const char* name : {"ca-cert.pem", "server-cert.pem", "server-key.pem"}) readable(folder / name);
    words.insert(words.end(), {"--tls=require", "--tls-certificates", folder, "--tls-verify-peer"});
  } else {
    words.emplace_back("--tls=off");
  }
}

// Debian 12's nbdkit asks for SIGTERM when its parent ends. The plugin undoes that, drops such a signal if one came
// before it was loaded, and unblocks SIGTERM.
void hold_back_sigterm() {
  sigset_t term;
  sigemptyset(&term);
  sigaddset(&term, SIGTERM);
  pthread_sigmask(SIG_BLOCK, &term, nullptr);
  setenv("LOGDISK_PARENT", std::to_string(getppid()).c_str(), 1);  // NOLINT(concurrency-mt-unsafe)
}

}  // namespace

void serve_command(const std::string& image, const ServeOptions& options) {
  Words words{"nbdkit", "--foreground", "--log=stderr"};
  Words parameters{"file=" + image, "stop-timeout=2s"};
  for (const std::string& parameter : options.parameters) {
    // nbdkit would take anything but KEY=VALUE for an option of its own.
    if (parameter.find('=') == std::string::npos || std::isalpha(static_cast<unsigned char>(parameter.front())) == 0) {
      throw Error(EINVAL, "'{}' is not a parameter; write it like cache=1G", parameter);
    }
    parameters.push_back(parameter);
  }
  for (const std::string& network : options.allow) parameters.push_back("allow=" + network);
  for (const std::string& filter : options.filters) words.push_back("--filter=" + filter);
  if (options.read_only) words.emplace_back("--readonly");
  if (options.verbose) words.emplace_back("--verbose");
  if (options.takeover) parameters.emplace_back("takeover=true");
  if (options.accept_loss) parameters.emplace_back("accept-loss=true");
  add_tls(options, words);

  const bool tls = options.tls_psk || options.tls_certificates;
  const std::string place = choose_endpoint(options, tls || options.insecure, words);
  parameters.push_back(fmt::format("ready-message={}{}", tls ? "nbds" : "nbd", place));
  words.push_back(find_plugin());
  words.insert(words.end(), parameters.begin(), parameters.end());

  std::vector<char*> pointers;
  for (std::string& word : words) pointers.push_back(word.data());
  pointers.push_back(nullptr);
  hold_back_sigterm();
  execvp(pointers.front(), pointers.data());
  throw Error(errno, "{}; install the nbdkit package", system_error(errno, "cannot run nbdkit").what());
}

}  // namespace logdisk
