//! The Verilog modules that are copied into a folder as they are.

macro_rules! modules {
    ($($name:ident)*) => {
        &[$((stringify!($name), include_str!(concat!("rtl/", stringify!($name), ".v")))),*]
    };
}

/// Each module's name and text.
pub(super) const MODULES: &[(&str, &str)] = modules! {
    delay_line write_decoder table_ram next_hop_port
    comparator_bank priority_encoder final_selector bitmap_search
    bpfl_engine bpfl_level bpfl_subtree_search bpfl_tree_depth bpfl_prefix_search bpfl_list_search
    polp_engine polp_pipeline_selector polp_pipeline polp_stage
    multistage_tcam newip_engine newip_head_hash bcam
};

pub(super) fn module_file(name: &str) -> String {
    format!("rtl/{name}.v")
}

/// Adds to `used` each module that `text` instantiates, and those that they do.
pub(super) fn find_modules(text: &str, used: &mut Vec<(&'static str, &'static str)>) {
    for module @ (name, source) in MODULES {
        let instance = format!("{name} #(");
        if !used.contains(module) && text.lines().any(|line| line.trim().starts_with(&instance)) {
            used.push(*module);
            find_modules(source, used);
        }
    }
}
